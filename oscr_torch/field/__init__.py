"""Raw files, as people save them, turned into plain tables."""
