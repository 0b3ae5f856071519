"""Formulas: from their text to terms, and from a chunk's cells to the terms' values."""
