"""Reading and writing certificates. This checks their form; their truth is the checker's job."""
