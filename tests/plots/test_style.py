"""The shared figure helpers."""

import matplotlib
import pytest

from jaxcg import plots

NAMES = ["_hidden", r"$\nosuchcommand$", "a_b$%|", r"1\$"]


def test_names_are_drawn_as_they_are():
    figure, axes = plots.new_figure()
    lines = [axes.plot([0, 1], **plots.line_style(i))[0] for i in range(len(NAMES))]
    plots.legend(axes, lines, NAMES)
    axes.set_title(plots.verbatim(" ".join(NAMES)))
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        drawing = plots.save(figure, "new/folder/names.svg").read_text()
    for name in [*NAMES, " ".join(NAMES)]:
        assert f">{name}</text>" in drawing


@pytest.mark.parametrize(("name", "mark"), [("a.png", b"\x89PNG"), ("a.PDF", b"%PDF")])
def test_format_follows_the_ending(name, mark):
    assert plots.save(plots.new_figure()[0], name).read_bytes().startswith(mark)


def test_other_endings_are_refused():
    with pytest.raises(ValueError, match=r"end the name in \.png, \.svg, \.pdf"):
        plots.checked_path("figure.doc")
