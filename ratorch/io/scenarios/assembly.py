"""Assembles cells and networks from the links of a file, by their transmitters and receivers."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ratorch.errors import InputError
from ratorch.io.decoding import limits
from ratorch.io.decoding.deferred_warnings import defer_warning
from ratorch.io.readers.content import BLOCKED, LinkLabels, select_receivers
from ratorch.io.scenarios.labels import Column, Label, distinct, parse_labels, sort_key
from ratorch.model.batched import format_count
from ratorch.model.layout import Layout


class Link(NamedTuple):
    """A scene of a file. A drop is one placement of the users, in which each link occurs once."""

    drop: Label
    transmitter: Label
    receiver: Label


def assemble(
    labels: LinkLabels, layout: Layout, transmitters: Sequence[Any], receivers: Any
) -> NDArray[np.intp]:
    """Return which of the file's scenes each row of ``layout`` is, or ``BLOCKED`` if it has none.

    Args:
        transmitters: The transmitter that each station names, or None where it names none.
        receivers: Which of the assembled scenes to keep.
    """
    if layout.stations > 1 and labels.transmitter is None and not any(transmitters):
        if labels.receiver is not None:
            return _keep_order(labels.receiver, layout, receivers)
        layout = Layout(layout.links)
    links = _identify_links(labels, layout)
    scene_of = {link: scene for scene, link in enumerate(links)}
    chosen = _choose_transmitters(links, labels.have_order, transmitters)
    kept = [link for link in links if chosen is None or link.transmitter in chosen]
    if labels.is_grid and (found := len({link.transmitter for link in kept})) > layout.stations:
        raise InputError(f"it has {found} transmitters: choose a transmitter for each station")

    def assembled() -> list[Link]:
        return kept if layout.links == 1 else _arrange(links, layout, chosen, labels.have_order)

    rows = assembled() if receivers is None else _select(assembled, kept, layout, receivers)
    return np.array([scene_of.get(link, BLOCKED) for link in rows], np.intp)


def _keep_order(users: Sequence[str], layout: Layout, receivers: Any) -> NDArray[np.intp]:
    """Take the networks of a table that names only its users as they come."""
    rows = select_receivers(receivers, len(users))
    stations = [(place // layout.users % layout.stations) for place in range(len(rows))]
    links = [Link("", station, users[row]) for station, row in zip(stations, rows, strict=True)]
    if not _are_cells(links, layout):
        defer_warning(
            f"it has no column tx, so its scenes are taken in their order for networks of "
            f"{layout.members}, in which the stations have different receivers: add that column"
        )
    return rows


def _identify_links(labels: LinkLabels, layout: Layout) -> list[Link]:
    """Give each scene a drop, a transmitter and a receiver, which no other scene has."""
    count = labels.size
    scenes, transmitters, receivers = (
        parse_labels(column) if column else [""] * count
        for column in (labels.scene, labels.transmitter, labels.receiver)
    )
    if layout.links == 1:
        return list(map(Link, range(count), transmitters, receivers))
    # The column scene may count the drops, or else the links.
    counts_links = len(set(scenes)) == count
    order = (
        sorted(range(count), key=lambda i: sort_key(scenes[i])) if counts_links else range(count)
    )
    if len(set(receivers)) == 1 and (layout.users > 1 or labels.receiver is None):
        if labels.scene and not (counts_links and len(set(transmitters)) > 1):
            scenes, receivers = [""] * count, scenes
        else:
            receivers = _count_repeats(transmitters, order, layout)
    links = list(map(Link, [""] * count if counts_links else scenes, transmitters, receivers))
    if len(set(links)) == count:
        return links
    for place, index in enumerate(order):
        links[index] = links[index]._replace(drop=place // layout.links)
    by_drop = [sorted(drop, key=_link_key) for drop in _group(links, lambda link: link.drop)]
    if len(set(links)) < count or not all(_are_cells(drop, layout) for drop in by_drop):
        raise InputError(
            f"it has the same transmitter and receiver several times, and its rows are not whole "
            f"{layout.noun}s of {layout.members}: number the drops in the column scene"
        )
    return links


def _count_repeats(transmitters: list[Label], order: Iterable[int], layout: Layout) -> list[int]:
    """Number the scenes of each transmitter, in place of the receivers that a table lacks."""
    counts: Counter[Label] = Counter()
    numbers = [0] * len(transmitters)
    for index in order:
        numbers[index] = counts[transmitters[index]]
        counts[transmitters[index]] += 1
    if layout.stations > 1 and len(set(counts.values())) > 1:
        raise InputError("its transmitters have different numbers of scenes: add the column rx")
    return numbers


def _choose_transmitters(
    links: list[Link], have_order: bool, given: Sequence[Any]
) -> list[Label] | None:
    """Return the label of each station's transmitter, or None if the scenario chooses none.

    A number is a label of the file. If the file has names, it is a place in their order, from 0.
    """
    known = distinct(link.transmitter for link in links)
    # Transmitter 0 has always been accepted for a file that leaves no choice.
    if not any(given) and (len(known) <= len(given) or 0 not in given):
        return None
    lists = [distinct(labels) for labels in _lists(links, "transmitter", "receiver")]
    known = Column("transmitter", [lists], len(known), have_order, False).order(lists)
    by_place = dict(enumerate(known))
    by_number = by_place if isinstance(known[0], str) else {label: label for label in known}
    chosen = [
        by_place.get(station) if number is None else by_number.get(number)
        for station, number in enumerate(given)
    ]
    if None in chosen or len(set(chosen)) < len(chosen):
        numbers = ", ".join(map(str, list(by_number)[:20]))
        raise InputError(f"transmitter: each station needs another one of the file's: {numbers}")
    return chosen


def _arrange(
    links: list[Link], layout: Layout, chosen: list[Label] | None, have_order: bool
) -> list[Link]:
    """Arrange the links as cells. A file that already lists complete cells keeps them."""
    orders = have_order, have_order and _are_cells(links, layout)
    is_complete = orders[1] and len(links) % layout.links == 0 and not chosen
    try:
        cells = _form_cells(links, layout, chosen, orders)
    except InputError:
        if is_complete:
            return links
        raise
    # Each cell may have picked its own stations from a larger set, so that none is blocked.
    has_own_stations = is_complete and len(cells) * layout.links > len(links)
    as_given = [links[start : start + layout.links] for start in range(0, len(links), layout.links)]
    if has_own_stations or (have_order and set(map(tuple, cells)) == set(map(tuple, as_given))):
        return links
    return list(chain(*cells))


def _form_cells(
    links: list[Link], layout: Layout, chosen: list[Label] | None, orders: tuple[bool, bool]
) -> list[list[Link]]:
    """List the links of each cell, with the blocked ones. Only the last cell may lack users.

    Args:
        orders: Whether the rows have an order, and whether they form cells in it.
    """
    drops = sorted(_group(links, lambda link: link.drop), key=lambda drop: sort_key(drop[0].drop))
    sites = list(_split_by_stations(drops, layout, chosen, orders))
    users = [_lists(of_site, "receiver", "transmitter") for _, of_site in sites]
    column, cells = Column("receiver", users, layout.users, *orders), []
    for index, (stations, of_site) in enumerate(sites):
        drop, blocks = of_site[0].drop, column.blocks(users[index])
        if len(blocks[-1]) < layout.users and index + 1 < len(sites):
            found = format_count(sum(map(len, blocks)), "receiver")
            raise InputError(
                f"{_describe(drop, stations)} has {found}, which are not whole {layout.noun}s of "
                f"{layout.members}: give a blocked user a row of NaN, or change users.count"
            )
        cells += [[Link(drop, tx, rx) for tx in stations for rx in block] for block in blocks]
        limits.check(len(cells) * layout.links, limits.SCENES, "scenes")
    # The receivers of transmitters that were not chosen only show which links are blocked.
    present = set(links)
    return [cell for cell in cells if not present.isdisjoint(cell)]


def _split_by_stations(
    drops: list[list[Link]], layout: Layout, chosen: list[Label] | None, orders: tuple[bool, bool]
) -> Iterable[tuple[list[Label], list[Link]]]:
    """Yield each set of stations of each drop, with its links."""
    transmitters = [_lists(drop, "transmitter", "receiver") for drop in drops]
    column = Column("transmitter", transmitters, layout.stations, *orders)
    for drop, lists in zip(drops, transmitters, strict=True):
        if chosen:
            yield chosen, drop
            continue
        blocks = column.blocks(lists)
        if len(blocks[-1]) < layout.stations:
            found = format_count(sum(map(len, blocks)), "transmitter")
            raise InputError(
                f"{_describe(drop[0].drop)} has {found}, but the scenario has {layout.stations} "
                "stations: give one table with a transmitter for each in its column tx, or name "
                "each station's transmitter"
            )
        block_of = {label: index for index, block in enumerate(blocks) for label in block}
        if layout.stations > 1 and any(len({*map(block_of.get, each)}) > 1 for each in lists):
            defer_warning(
                f"it has more transmitters than the {layout.stations} stations, so each "
                f"{layout.stations} form networks of their own: name each station's transmitter"
            )
        by_block = defaultdict(list)
        for link in drop:
            by_block[block_of[link.transmitter]].append(link)
        yield from ((block, by_block[index]) for index, block in enumerate(blocks))


def _select(
    assembled: Callable[[], list[Link]], as_given: list[Link], layout: Layout, receivers: Any
) -> list[Link]:
    """Keep the ``receivers`` of the assembled scenes, or of the file's if only they form cells."""

    def select(links: list[Link]) -> list[Link]:
        selected = [links[index] for index in select_receivers(receivers, len(links))]
        if not _are_cells(selected, layout, across_drops=True):
            raise InputError(
                f"receivers must choose whole {layout.noun}s of {layout.members}: a station would "
                "have links of different transmitters, or a user those of different receivers"
            )
        return selected

    try:
        return select(assembled())
    except InputError as error:
        try:
            return select(as_given)
        except InputError:
            raise error from None


def _are_cells(links: list[Link], layout: Layout, across_drops: bool = False) -> bool:
    """Tell whether in each cell every station has one transmitter, and every user one receiver."""
    for start in range(0, len(links), layout.links):
        cell, users = links[start : start + layout.links], layout.users
        stations = {(place // users, link.transmitter) for place, link in enumerate(cell)}
        places = {(place % users, link.drop, link.receiver) for place, link in enumerate(cell)}
        expected = -(-len(cell) // users)
        if len(stations) != expected or len({label for _, label in stations}) != expected:
            return False
        if len(places) > users or not (across_drops or len({link.drop for link in cell}) == 1):
            return False
    return True


def _group(links: Iterable[Link], key: Callable[[Link], Any]) -> list[list[Link]]:
    groups = defaultdict(list)
    for link in links:
        groups[key(link)].append(link)
    return list(groups.values())


def _lists(links: list[Link], field: str, within: str) -> list[list[Label]]:
    """List one ``field`` of the links, separately for each value of the field ``within``."""
    groups = _group(links, lambda link: getattr(link, within))
    return [[getattr(link, field) for link in group] for group in groups]


def _link_key(link: Link) -> list[Any]:
    return [sort_key(label) for label in link]


def _describe(drop: Label, stations: Sequence[Label] = ()) -> str:
    """Name a part of the file, as the subject of a message."""
    parts = [f"transmitter {stations[0]}"] if len(stations) == 1 and stations[0] != "" else []
    return " of ".join(parts + ([f"scene {drop}"] if drop != "" else [])) or "it"
