"""Phase diagrams: the lines of transitions in two parameters, and their special points."""

from __future__ import annotations

from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float
from tqdm import tqdm

from jaxbin.analysis.bifurcation.branches import Atlas
from jaxbin.analysis.bifurcation.classify import nearly_frozen
from jaxbin.analysis.bifurcation.explorer import Explorer
from jaxbin.analysis.bifurcation.family import Line, Plane, as_plane
from jaxbin.analysis.bifurcation.lines import Follower, Node, Place, distance, normal
from jaxbin.analysis.start import Initial
from jaxbin.closures.moments import Moments
from jaxbin.core import checks, threads
from jaxbin.core.notices import warn
from jaxbin.core.progress import progress_bar
from jaxbin.core.result import ResultByState, summarise
from jaxbin.core.status import SolverError, Status
from jaxbin.core.support import Call
from jaxbin.models._base import Model
from jaxbin.networks.degrees import Network

# Where the box is searched across. Its very middle is often a line of symmetry, such as no field.
_CUTS = (0.47, 0.0, 1.0)
_SAME_PLACE = 1e-3


class PhaseLine(ResultByState):
    """One line of transitions in a `PhaseDiagram`. Its points are in order along the line.

    Attributes:
        kind: That of its critical points, such as "pitchfork" or "saddle-node".
        values: For each of the two parameters, its value at each point.
        density: The share of nodes in state 1, or what is observed, at each point.
        jumps: Whether the steady state jumps there: at a fold, and past a tricritical point. It is
            False where there is no normal form to tell.
    """

    kind: str = eqx.field(static=True)
    values: dict[str, Float[np.ndarray, " points"]]
    density: Float[np.ndarray, " points"]
    jumps: Bool[np.ndarray, " points"]


class PhasePoint(ResultByState):
    """A point of a `PhaseDiagram` at which the transition changes its nature.

    Attributes:
        kind: "tricritical", where a continuous transition becomes a jump, or "cusp", where two
            lines of folds meet and end.
        values: The value of each of the two parameters.
        density: The share of nodes in state 1, or what is observed.
    """

    kind: str = eqx.field(static=True)
    values: dict[str, float]
    density: float


class PhaseDiagram(eqx.Module):
    """What `phase_diagram` returns. `plot.phase_diagram` draws it.

    Attributes:
        brackets: The range of each of the two parameters.
        lines: The lines of transitions, each a `PhaseLine`.
        points: The tricritical points and the cusps, each a `PhasePoint`.
        closure: The name of the closure.
    """

    brackets: dict[str, tuple[float, float]]
    lines: tuple[PhaseLine, ...]
    points: tuple[PhasePoint, ...]
    closure: str = eqx.field(static=True)

    def __repr__(self) -> str:
        def end(line: PhaseLine, index: int) -> str:
            return summarise({name: values[index] for name, values in line.values.items()})

        rows = [f"  {line.kind} from {end(line, 0)} to {end(line, -1)}" for line in self.lines]
        rows += [f"  {point.kind} at {summarise(point.values)}" for point in self.points]
        count = len(self.lines)
        return "\n".join([f"PhaseDiagram of {count} line{'s' * (count != 1)}", *rows])


@checks.check_keywords
def phase_diagram(
    model: Model,
    network: Network,
    brackets: Mapping[str, tuple[float, float]],
    *,
    initial: Initial | None = None,
    closure: str | Moments | None = None,
    progress: bool | None = None,
) -> PhaseDiagram:
    """Trace the lines of transitions in two parameters, with their tricritical points and cusps.

    It searches the four edges of the box and two cuts across it, as `continuation` would. It then
    follows each transition that a stable state takes part in. A line that crosses none of those six
    is not found. Lines that are mirror images, and so lie on each other, count as one.

    It cannot run under `jit`, `vmap` or `grad`, because the number of lines is not known in
    advance.

    Args:
        model: A model from `jaxbin.models`, or your own.
        network: A `Degrees`, `Groups`, `Links`, or a graph, of which only the degrees are used.
        brackets: For each of two parameters, its lowest and its highest value. Their values in
            `model` are not used. One or both may be a share of the start, such as `"initial[Z]"`.
        initial: A start to use in place of those of `continuation`, in any form that `solve` takes.
        closure: The approximation. From the most accurate to the crudest: "full", "ame" (the
            default), `Moments(order)`, "pa", "hmf" or "mf". `Groups` take only the first two.
            `Links` take "pa", their default, and "mf", which there follow every node.
        progress: Whether to show a progress bar. By default it shows in terminals and notebooks.

    Returns:
        A `PhaseDiagram`, with its `lines` and its `points`.

    Example:
        The two ends of the Ising model's hysteresis loop meet at the critical temperature:

        >>> import jaxbin as jb
        >>> ising, net = jb.models.Glauber(temperature=2.0), jb.Degrees.regular(4)
        >>> diagram = jb.phase_diagram(ising, net, {"field": (-1, 1), "temperature": (1.5, 3.5)})
        >>> for point in diagram.points:
        ...     print(f"{point.kind} at {point.values['temperature']:.3f}")
        cusp at 2.885
    """
    if not isinstance(brackets, Mapping):
        raise TypeError(
            "brackets must be a dict with the range of two parameters, such as "
            f"{{'field': (-1, 1), 'temperature': (1, 4)}}, not {brackets!r:.80}."
        )
    if len(brackets) != 2:
        raise ValueError(
            f"brackets must have two parameters, and has {len(brackets)}. For one, use "
            "continuation."
        )
    plane = as_plane(Call.PHASE_DIAGRAM, model, network, closure, [*brackets.items()], initial)
    if checks.is_traced((plane.system, plane.rates, plane.free.box, plane.free.start)):
        raise TypeError(
            "The number of lines is not known in advance, so phase_diagram cannot run under jit, "
            "vmap or grad. critical_point can."
        )
    with threads.suited_to(plane.system.work), progress_bar(None, "phase diagram", progress) as bar:
        tracer = _Tracer(plane, initial is not None, bar)
    if tracer.missing:
        warn(f"The diagram may be incomplete. {' '.join(dict.fromkeys(tracer.missing))}")
    return tracer.result()


class _Tracer:
    """The `lines` and the special `points` of a plane, and sentences on what is `missing`."""

    def __init__(self, plane: Plane, to_start: bool, bar: tqdm) -> None:
        self._plane, self._box, self._names = plane, np.asarray(plane.free.box), plane.free.names
        self.lines: list[list[Node]] = []
        self.points: list[tuple[str, Node]] = []
        self.missing: list[str] = []
        self._failures: list[SolverError] = []
        self._loose_ends: list[tuple[Node, list[Node]]] = []
        inside = plane.along(Line(self._box.mean(1), np.zeros(2)), (0.0, 1.0))  # type: ignore[arg-type]
        self._follower = Follower(inside, self._box, bar.update)
        seeds = [
            seed for cut in _CUTS for axis in (0, 1) for seed in self._cut(axis, cut, to_start, bar)
        ]
        if len(self._failures) == 2 * len(_CUTS):
            raise self._failures[0]
        alone = []
        # Folds end at the tricritical points of other lines, so those come first.
        for node, along in sorted(seeds, key=lambda seed: seed[0].point.kind == "saddle-node"):
            if not self._is_known(node) and not self._trace(node, normal(along)):
                alone.append(node)
        self.missing += [
            f"The {node.point.kind} point at {self._where(node.place)} lies on no line that "
            "could be followed."
            for node in alone
            if not self._is_known(node) and not self._point_near(node.place)
        ]
        for end, own in self._loose_ends:  # a line may well end on another
            if all(
                line is own or distance(end.place, line) > 5 * _SAME_PLACE for line in self.lines
            ):
                where = self._where(end.place)
                self.missing.append(f"The {end.point.kind} line was lost at {where}.")
        if not self.lines:
            raise Status.NO_TRANSITION.error(" ".join(["No line crosses the box.", *self.missing]))

    def _cut(self, axis: int, at: float, to_start: bool, bar: tqdm) -> list[tuple[Node, Place]]:
        """The transitions along one parameter, with the other held at a share of its bracket."""
        (along, other), (low, high) = np.eye(2)[[axis, 1 - axis]], self._box.T
        held = (low + at * (high - low)) * other
        family = self._plane.along(Line(held, along), self._box[axis])
        atlas = Atlas(family, self._names[axis], bar)
        try:
            Explorer(atlas, to_start).search(whole=True)
        except SolverError as error:
            self._failures.append(error)
            missing = str(error)
        else:
            weights = self._plane.problem.scheme.weights
            missing = f"{atlas.describe_lost(weights)} {atlas.describe_unclassified()}".strip()
        if missing and 0 < at < 1:  # on an edge the rates are often singular
            self.missing.append(f"With {self._names[1 - axis]} = {held.sum():g}: {missing}")
        return [
            (Node((held + found.value * along - low) / (high - low), found), along)
            for found in (e.found for e in atlas.encounters if e.beside_stable)
            if not nearly_frozen(found)
        ]

    def _is_known(self, node: Node) -> bool:
        """Whether a line has this point, or its mirror image."""
        for line in self.lines:
            nearest = min(line, key=lambda other: np.linalg.norm(other.place - node.place)).point
            alike = np.abs(np.sort(nearest.shares) - np.sort(node.point.shares)).max() < 0.1
            if (
                nearest.kind == node.point.kind
                and alike
                and distance(node.place, line) < _SAME_PLACE
            ):
                return True
        return False

    def _point_near(self, place: Place) -> Node | None:
        near = (
            node for _, node in self.points if np.linalg.norm(node.place - place) < 5 * _SAME_PLACE
        )
        return next(near, None)

    def _trace(self, seed: Node, heading: Place) -> bool:
        """Add the line through a point, if there is one."""
        onward, finished = self._follower.follow(seed, heading)
        is_loop = bool(onward) and onward[-1] is seed
        if onward:
            heading = onward[0].place - seed.place
        back, begun = (
            ([], True)
            if is_loop
            else self._follower.follow(seed, -heading / np.linalg.norm(heading))
        )
        line = [*back[::-1], seed, *onward]
        if np.ptp([node.place for node in line], axis=0).max() < _SAME_PLACE / 10:
            return False
        self.lines.append(line)
        if seed.point.kind != "saddle-node":
            for index, node in self._follower.tricritical_points(line)[::-1]:
                line.insert(index, node)
                if not self._point_near(node.place):
                    self.points.append(("tricritical", node))
        for is_whole in (begun, finished):
            line.reverse()
            if not self._end_fold(line) and not is_whole:
                self._loose_ends.append((line[-1], line))
        return True

    def _end_fold(self, line: list[Node]) -> bool:
        """Whether this is a line of folds that ends at a special point, which it then gains."""
        last = line[-1]
        if last.point.kind != "saddle-node":
            return False
        if known := self._point_near(last.place):
            line.append(known._replace(point=known.point._replace(kind=last.point.kind)))
            return True
        behind = [n for n in line if np.linalg.norm(n.place - last.place) > 20 * _SAME_PLACE]
        earlier = behind[-1] if behind else line[0]
        # Towards a cusp `nonlinear` falls to zero, and towards a tricritical point `linear` too.
        linear, nonlinear = np.abs(last.terms(earlier)) / np.abs(earlier.terms(earlier))
        if nonlinear > 0.05:
            return False
        self.points.append(("tricritical" if linear < 0.05 else "cusp", last))
        if linear >= 0.05:
            x = 2 * last.point.root[0] - earlier.point.root[0]
            heading = earlier.place - last.place
            other = self._follower.correct(earlier.point, x, earlier.place, normal(heading))
            is_inside = other is not None and (np.abs(other.place - 0.5) < 0.5).all()
            if other and is_inside and other.terms(earlier)[1] * earlier.terms(earlier)[1] < 0:
                self._trace_unless_known(other, heading / np.linalg.norm(heading), line)
        return True

    def _trace_unless_known(self, node: Node, heading: Place, beside: list[Node]) -> None:
        """Add the other line of folds at a cusp, however near it is to the line `beside` it."""
        others = [line for line in self.lines if line is not beside]
        is_fold = (line for line in others if line[0].point.kind == "saddle-node")
        if all(distance(node.place, line) > _SAME_PLACE for line in is_fold):
            self._trace(node, heading)

    def _values(self, place: Place) -> dict[str, np.ndarray]:
        return dict(zip(self._names, self._follower.values(place).T, strict=True))

    def _where(self, place: Place) -> str:
        return summarise(self._values(place))

    def result(self) -> PhaseDiagram:
        """What the user gets."""
        scheme, lines, points = self._plane.problem.scheme, [], []
        for line in self.lines:
            kind, shares = line[0].point.kind, np.array([node.point.shares for node in line])
            values = self._values(np.array([node.place for node in line]).clip(0, 1))
            is_signed = kind in ("pitchfork", "absorbing")
            jumps = [
                node.terms(node)[1] > 0 if is_signed else kind == "saddle-node" for node in line
            ]
            fields = scheme.result_fields(shares)
            lines.append(
                PhaseLine(kind, values, shares @ scheme.weights, np.array(jumps), **fields)
            )
        for kind, (place, point) in self.points:
            where = {name: float(value) for name, value in self._values(place).items()}
            density = float(point.shares @ scheme.weights)
            points.append(PhasePoint(kind, where, density, **scheme.result_fields(point.shares)))
        brackets = {
            name: tuple(row) for name, row in zip(self._names, self._box.tolist(), strict=True)
        }
        return PhaseDiagram(brackets, tuple(lines), tuple(points), self._plane.problem.closure.name)
