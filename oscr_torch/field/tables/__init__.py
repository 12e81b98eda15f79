"""Reading any table, as people save it: encodings, dates, and an account of every row."""
