"""The files and saved objects of the R package secr. Its session is our occasion, and its occasion our survey."""
