"""Tables for a terminal and for a notebook, from columns of text."""

from html import escape


def text_table(columns: dict[str, list[str]]) -> str:
    """The headings and the rows, aligned to the right and indented."""
    cells = [[heading, *column] for heading, column in columns.items()]
    widths = [max(map(len, column)) for column in cells]
    return "\n".join("  " + "  ".join(map(str.rjust, row, widths)) for row in zip(*cells, strict=True))


def html_table(columns: dict[str, list[str]], caption: str, footer: str = "") -> str:
    """The same as HTML, in which all text is escaped. The lines of the `footer` go below the rows."""

    def row(tag: str, cells: tuple[str, ...]) -> str:
        return "<tr>" + "".join(f'<{tag} style="text-align: right">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

    head = row("th", tuple(columns))
    body = "".join(row("td", cells) for cells in zip(*columns.values(), strict=True))
    foot = ""
    if footer:
        notes = "<br>".join(map(escape, footer.splitlines()))
        foot = f'<tfoot><tr><td colspan="{len(columns)}" style="text-align: left">{notes}</td></tr></tfoot>'
    # The classes keep a notebook from reading the text between two dollar signs as a formula.
    return (
        f'<table class="tex2jax_ignore mathjax_ignore"><caption style="caption-side: top">{escape(caption)}</caption>'
        f"<thead>{head}</thead><tbody>{body}</tbody>{foot}</table>"
    )
