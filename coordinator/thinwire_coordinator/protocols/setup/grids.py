"""Finds where the whole matrix's columns lie on the sites' grid, and at what latitudes."""

import copy
import dataclasses
import math
from typing import Any

import numpy as np

from thinwire_common.arrays import Array
from thinwire_common.errors import CorruptError, InputError
from thinwire_common.mentions import opt
from thinwire_common.v1 import preparation_pb2 as pb
from thinwire_common.v1.coordinator_pb2 import MATCH_INTERSECTION, MATCH_SAME
from thinwire_common.v1.core_steps_pb2 import Description
from thinwire_common.wire import codec
from thinwire_coordinator.protocols.rounds import Conversation, Round, Run
from thinwire_coordinator.protocols.setup import matching


def match_points(run: Run, sites: list[Description]) -> Conversation[matching.Axis]:
    """Each site has left out its masked points, so those that all still have are masked nowhere."""
    spec = copy.deepcopy(run.spec)
    spec.match = MATCH_INTERSECTION
    return matching.match_columns(dataclasses.replace(run, spec=spec), sites)


def locate(
    run: Run,
    descriptions: list[Description],
    columns: matching.Axis,
    side_by_side: bool,
    with_latitudes: bool,
) -> Conversation[tuple[dict[str, Any], Array]]:
    """The grid's facts, and each column's latitude or 0. Its points and axes join the model."""
    sites = matching.with_data(descriptions)
    step = pb.ListGrid(with_latitudes=with_latitudes)
    steps = [step if index in sites else None for index in range(len(descriptions))]
    replies = yield from run.ask_each(Round("grid", steps, setup=True), pb.GridList)
    own_axes = [[codec.decode(x, (1, None))[0] for x in reply.coordinates] for reply in replies]
    servers = [run.servers[index] for index in sites]
    if run.spec.match == MATCH_SAME and not side_by_side:
        _require_one_grid(servers, replies, own_axes)
    # Unless the sites hold different regions, the first has every point.
    used = len(sites) if side_by_side else 1
    axes = _joined_axes(servers[:used], replies[:used], own_axes[:used])
    points, latitudes, first = np.zeros(columns.size, np.int64), np.zeros(columns.size), 0
    for (index, site), reply, own in zip(sites.items(), replies, own_axes[:used], strict=False):
        places = columns.positions.get(index, first + np.arange(site.columns))
        first, kept = first + site.columns, places >= 0
        points[places[kept]] = _points(reply, site.columns, own, axes)[kept]
        if with_latitudes:
            latitudes[places[kept]] = codec.decode(reply.latitudes, (1, site.columns))[0][kept]
    shape = list(map(len, axes))
    facts = {
        "variable": replies[0].variable,
        "dimensions": list(replies[0].dimensions),
        "units": list(replies[0].units),
        "shape": shape,
        "masked": math.prod(shape) - columns.size,
    }
    run.prepared.arrays["grid_points"] = points
    run.prepared.arrays.update({f"grid_axis_{n}": axis for n, axis in enumerate(axes)})
    return facts, latitudes


def _require_one_grid(
    servers: list[str], replies: list[pb.GridList], own_axes: list[list[Array]]
) -> None:
    """In any order of dimensions and of their values, and with longitudes from 0 or from -180."""

    def same(one: Array, other: Array) -> bool:
        one, other = (np.sort(np.round(axis, 4) % 360) for axis in (one, other))
        return len(one) == len(other) and np.allclose(one, other, atol=1e-3)

    for server, reply, own in zip(servers, replies, own_axes, strict=True):
        for name, axis in zip(reply.dimensions, own, strict=False):
            if len(axis) > 1 and not any(same(axis, known) for known in own_axes[0]):
                raise InputError(
                    f"the sites' grids differ: servers {servers[0]} and {server} have other values "
                    f"of {name}; give {opt.match('intersection')} to use the points "
                    "that all have"
                )


def _joined_axes(
    servers: list[str], replies: list[pb.GridList], own_axes: list[list[Array]]
) -> list[Array]:
    """The first site's, where they hold everyone's coordinates."""
    dimensions, axes = list(replies[0].dimensions), list(own_axes[0])
    for server, reply, own in zip(servers, replies, own_axes, strict=True):
        if list(reply.dimensions) != dimensions or len(own) != len(dimensions):
            raise InputError(
                f"the sites' regions make no one grid: server {servers[0]} has the dimensions "
                f"{', '.join(dimensions)} and server {server} has {', '.join(reply.dimensions)}"
            )
        for number, axis in enumerate(own):
            if len(extra := axis[~np.isin(_rounded(axis), _rounded(axes[number]))]):
                axes[number] = np.sort(np.concatenate([axes[number], extra]))
    return axes


def _points(reply: pb.GridList, count: int, own: list[Array], axes: list[Array]) -> Array:
    """A site's points, as indices in the whole grid."""
    points = np.cumsum(codec.decode(reply.points, (1, count))[0])
    if points.dtype != np.int64 or np.any((points < 0) | (points >= math.prod(map(len, own)))):
        raise CorruptError("a server sent points that are not on its grid")
    indices = []
    for along, axis, whole in zip(
        np.unravel_index(points, [*map(len, own)]), own, axes, strict=True
    ):
        if np.array_equal(axis, whole):  # its values may repeat
            indices.append(along)
            continue
        order = np.argsort(_rounded(whole))
        indices.append(order[np.searchsorted(_rounded(whole), _rounded(axis), sorter=order)][along])
    return np.asarray(np.ravel_multi_index(indices, [*map(len, axes)]))


def _rounded(coordinates: Array) -> Array:
    """One file may store in single precision what another stores in double."""
    return coordinates.astype(np.float32)
