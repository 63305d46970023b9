"""The table reader. Its public name is `jaxcg.applications.tables`, and it needs no JAX."""

from jaxcg.tables.cells import TableError
from jaxcg.tables.table import Column, Format, Table

__all__ = ["Column", "Format", "Table", "TableError"]
