"""Reading columns of numbers and dates from tables as people save them.

Encodings, delimiters, decimal marks and date formats are detected. What can be read in two ways, or
in none, raises a `TableError`; a `Format` settles it. No row is dropped without a note.
"""

from jaxcg.tables import Column, Format, Table, TableError

__all__ = ["Column", "Format", "Table", "TableError"]
