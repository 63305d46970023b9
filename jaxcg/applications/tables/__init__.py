"""Reading columns of numbers and dates from tables as people save them. It needs no JAX.

Encodings, delimiters, decimal marks and date formats are detected. What can be read in two ways, or
in none, raises a `TableError`; a `Format` settles it. No row is dropped without a note.
"""

from jaxcg.applications.tables.cells import TableError
from jaxcg.applications.tables.table import Column, Format, Table

__all__ = ["Column", "Format", "Table", "TableError"]
