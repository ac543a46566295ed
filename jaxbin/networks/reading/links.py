"""`read_links`: a file's edges with their weights, directions, layers and times."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from typing import Literal

from jaxbin.core import checks
from jaxbin.core.types import FilePath
from jaxbin.io.columns import candidates
from jaxbin.networks.links import Length, Links, Moment
from jaxbin.networks.reading.formats import read_edges
from jaxbin.networks.reading.link_data import link_data, without_gaps
from jaxbin.networks.reading.options import Column, Options
from jaxbin.networks.reading.roles import AUTO, choose_roles, without_instants


@checks.check_keywords
def read_links(
    path: FilePath,
    *,
    columns: tuple[Column, Column] | None = None,
    weight: Column | None = AUTO,
    layer: Column | None = AUTO,
    start: Column | tuple[Column, Column] | None = AUTO,
    end: Column | tuple[Column, Column] | None = AUTO,
    duration: Length | None = None,
    period: Length | None = None,
    origin: Moment | None = None,
    unit: Length | None = None,
    directed: bool | None = None,
    nodes: Iterable[Hashable] | None = None,
    dayfirst: bool | None = None,
    skip_missing: bool | None = None,
    format: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    comments: str | None = None,
    header: bool | Literal["counts"] | None = None,
    labels: str | None = None,
    sheet: str | None = None,
    variable: str | None = None,
    attributes: bool = False,
    progress: bool | None = None,
) -> Links:
    r"""Read a network from a file, with its weights, directions, layers and times.

    It reads every file that `read_network` does. What the format or the header declares is taken.
    The role of any other column is never guessed: one warning lists those that were left unused.

    Args:
        path: The file, which may be compressed.
        columns: The two columns that hold the source and the target. Columns are given by heading,
            or by position from 0.
        weight: The column or edge attribute of the weights. "auto" takes the one that the file
            declares, if any, and None takes none. So it is for the next three.
        layer: The one that names each link's layer.
        start: The one with the time at which each contact begins: numbers, dates or times of day.
            A pair names a column of dates, and one with the time of day.
        end: The one with the time at which it ends.
        duration: In place of `end`, one length for all contacts, in the data's own unit; or the
            heading of a column of lengths. Times with neither an end nor a duration are not used.
        period: The time after which the contacts repeat, in the data's own unit.
        origin: The data's time at which the dynamics start, or "first" for the first contact. By
            default it is 0; or, for dates, the first.
        unit: How much of the data's time is one unit of the model's. Dates count in days. With
            dates, `duration`, `period` and `unit` may also be timedeltas, or texts such as "20s".
        directed: Whether a row acts on its target alone. By default it does if the file says so.
        nodes: All the nodes, with those that have no link.
        dayfirst: Whether 02/03/2021 is in March, if no other date in the file shows it.
        skip_missing: Whether to leave out the rows that lack a node, or a value that is used.
        format: As in `read_network`, like the options that follow.
        encoding: The text encoding.
        delimiter: The character between cells.
        comments: The characters that start a comment.
        header: Whether the first row names the columns; or "counts".
        labels: "text" or "integer".
        sheet: The name of a sheet in a workbook.
        variable: The name of a matrix in a .mat or .npz file.
        attributes: Whether to keep the attributes that the file gives its nodes, for `Groups`.
        progress: Whether to show a progress bar. By default it shows in terminals and notebooks.

    Returns:
        The `Links`.

    Example:
        Contacts of 20 seconds, counted in minutes from the first:

        >>> import jaxbin as jb
        >>> with open("contacts.tsv", "w") as file:  # a time, and then two nodes
        ...     file.writelines(["1000\t7\t8\n", "1020\t7\t8\n", "1100\t8\t9\n"])
        >>> jb.read_links(
        ...     "contacts.tsv", columns=(1, 2), start=0, duration=20, origin="first", unit=60
        ... )
        Links(3 nodes, 3 contacts, from time 0 to 2)
    """
    asked = {"weight": weight, "layer": layer, "start": start, "end": end}
    for name, flag in {"directed": directed, "dayfirst": dayfirst}.items():
        if flag is not None:
            checks.flag(name, flag)
    options = Options(
        format=format,
        encoding=encoding,
        delimiter=delimiter,
        comments=comments,
        header=header,
        columns=columns,
        labels=labels,
        skip_missing=skip_missing,
        sheet=sheet,
        variable=variable,
        sorts_nodes=True,
        others=tuple(n for n in asked.values() if isinstance(n, Column) and n != AUTO),
    )
    text, found = read_edges(path, options, attributes, progress)
    if isinstance(duration, str) and candidates(found.data.names, duration, ()):
        asked["duration"], duration = duration, None
    has_duration = duration is not None or "duration" in asked
    roles = choose_roles(text, found, asked, has_duration)
    if not has_duration and start == end == AUTO and period is origin is unit is None:
        roles = without_instants(text, found.data, roles)
    if skip_missing:
        found = without_gaps(text, found, roles)
    edges = link_data(text, found, roles, directed, dayfirst)
    del found
    used = {name: name for name in edges.names}
    try:
        links = Links(
            edges,  # type: ignore[arg-type]
            weight=used.get("weight"),
            layer=used.get("layer"),
            start=used.get("start"),
            end=used.get("end"),
            duration=duration,
            period=period,
            origin=origin,
            unit=unit,
            directed=edges.directed,
            nodes=nodes,
        )
    except ValueError as error:
        raise ValueError(f"{text.path}: {error}") from None
    text.tell()
    return links
