"""One thin module a command: config in, one library call, files out."""
