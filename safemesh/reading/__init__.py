"""Any user's file: encodings, tables, expressions, and advice on what is wrong."""
