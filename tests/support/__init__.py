"""Data, references and the table of methods that the tests share."""
