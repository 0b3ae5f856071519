"""The host side: files in, arrays and ids out."""
