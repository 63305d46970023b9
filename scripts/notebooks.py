"""Check the notebooks, and run each from top to bottom in a scratch folder."""

import os
import tempfile
from pathlib import Path

import click
import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError
from traitlets.config import Config

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
CELL_SECONDS = 900  # only to end a hang: the slowest cell takes well under a minute


def _code_cells(notebook: nbformat.NotebookNode) -> list[nbformat.NotebookNode]:
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def _read(path: Path) -> nbformat.NotebookNode:
    """The notebook, if it is stored as it should be."""
    notebook = nbformat.read(path, as_version=4)
    cells = _code_cells(notebook)
    if any(cell.outputs or cell.execution_count for cell in cells):
        raise click.ClickException(f"{path.name} is stored with outputs. Clear them.")
    # Each notebook must stand alone in Colab, so each has a copy of the cell that installs jaxcg.
    setup = _code_cells(nbformat.read(NOTEBOOKS[0], as_version=4))[0]
    if not cells or cells[0].source != setup.source:
        raise click.ClickException(f"{path.name} must begin with {NOTEBOOKS[0].name}'s first cell.")
    return notebook


def _run(notebook: nbformat.NotebookNode, name: str) -> int:
    """Fill in the notebook's outputs, and return how many are pictures."""
    with tempfile.TemporaryDirectory() as scratch:
        # Where there are Unix sockets, the kernel need not open a port.
        sockets = {"transport": "ipc", "ip": f"{scratch}/kernel"} if os.name == "posix" else {}
        config = Config({"KernelManager": sockets})
        try:
            NotebookClient(notebook, timeout=CELL_SECONDS, config=config).execute(cwd=scratch)
        except CellExecutionError as error:
            raise click.ClickException(f"{name} failed. {error}") from None
    outputs = [output for cell in _code_cells(notebook) for output in cell.outputs]
    return sum("image/png" in output.get("data", {}) for output in outputs)


@click.command(help=f"{__doc__} Without PATHS, all of them.")
@click.argument("paths", nargs=-1, type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    help="Save the notebooks, with their outputs, in this folder.",
)
def main(paths: tuple[Path, ...], output: Path | None) -> None:
    notebooks = {path: _read(path) for path in paths or NOTEBOOKS}
    if output and any(output.resolve() == path.resolve().parent for path in notebooks):
        raise click.UsageError("--output would overwrite the notebooks. Choose another folder.")
    for path, notebook in notebooks.items():
        pictures = _run(notebook, path.name)
        if not pictures:
            raise click.ClickException(f"{path.name} drew nothing. Is `%matplotlib inline` there?")
        if output:
            output.mkdir(parents=True, exist_ok=True)
            nbformat.write(notebook, output / path.name)
        click.echo(f"{path.name}: ran, and drew {pictures} pictures")


if __name__ == "__main__":
    main()
