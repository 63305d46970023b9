"""Search directions: the rules, and the engines that turn them into vectors."""

from jaxcg.directions.catalog import CATALOG
from jaxcg.directions.method import Method
from jaxcg.directions.products import Direction, Products

__all__ = ["CATALOG", "Direction", "Method", "Products"]
