"""The paper's Algorithm 1, Riemannian Frank-Wolfe for one antenna, and its closed forms.

The torch twin is :mod:`ratorch.backends.torch.frank_wolfe`. The SIMD lanes hold the step sizes of
the Armijo search, so one evaluation tries them all.
"""

from typing import Protocol

from ratorch.backends.llvm.cap import ZERO, CapConstraint, retract, tangent, unit
from ratorch.backends.llvm.jit.algebra import Orientation, Vector, VectorVariable
from ratorch.backends.llvm.jit.arrays import Array
from ratorch.backends.llvm.jit.flow import lanes, leave_if, loop, when
from ratorch.backends.llvm.jit.functions import sqrt
from ratorch.backends.llvm.jit.values import (
    LANE,
    WIDTH,
    Value,
    Variable,
    constants,
    maximum,
    minimum,
)
from ratorch.backends.llvm.subproblem import ReceiveSubproblem
from ratorch.problem.constants import TIE_TOLERANCE
from ratorch.problem.updates import FrankWolfe

assert FrankWolfe.TRIALS == WIDTH


class OrientationObjective(Protocol):
    """A function of one orientation, which Frank-Wolfe can maximise over ``cap``."""

    cap: CapConstraint

    def value_and_gradient(self, orientation: Vector) -> tuple[Value, Vector]:
        """Return the value of one orientation, and its Euclidean gradient."""

    def evaluate(self, orientations: Vector) -> Value:
        """Return the value of the orientation in each lane."""

    def accept(self, lane: Value) -> None:
        """Take note that the orientation in one lane of the last :meth:`evaluate` was chosen."""


def frank_wolfe(objective: OrientationObjective, orientations: Array, antenna: Value) -> None:
    """Improve ``orientations[antenna]`` in place, by the steps of Algorithm 1."""
    max_step_size = Variable(1.0)
    halvings = constants(0.5**trial for trial in range(WIDTH))
    for _ in loop(FrankWolfe.STEPS):
        orientation = orientations[antenna]
        value, euclidean_gradient = objective.value_and_gradient(orientation)
        riemannian_gradient = tangent(orientation, euclidean_gradient)  # eq. (42)
        direction = _search_direction(objective.cap, orientation, riemannian_gradient)
        gap = riemannian_gradient.dot(direction)
        # The negation also stops at NaN.
        leave_if(~(gap > FrankWolfe.MIN_RELATIVE_GAP * value))

        # The Armijo search of eq. (46) takes the largest step that improves the value enough.
        step_sizes = max_step_size * halvings
        trials = retract(orientation + direction * step_sizes)  # eq. (47)
        improvements = objective.evaluate(trials) - value
        lane = (improvements >= FrankWolfe.ARMIJO * gap * step_sizes).first()
        # If no step passes, the next search goes on halving.
        max_step_size.set(max_step_size * 0.5**WIDTH)
        with when(lane < WIDTH):
            orientations[antenna] = _from_lane(trials, lane)
            objective.accept(lane)
            max_step_size.set(minimum(FrankWolfe.REGROWTH * step_sizes.lane(lane), 1.0))


def try_closed_forms(subproblem: ReceiveSubproblem, boresights: Array, antenna: Value) -> None:
    """Replace ``boresights[antenna]`` by a closed form of the paper's, if that is better.

    A closed form is optimal only under conditions that vary from scene to scene. So each is a
    candidate, and is checked on the true objective.
    """
    has_one_direct_ray = subproblem.links.rx_direct_rays.equals(1)
    has_linear_pattern = subproblem.element.directivity.equals(1.0)
    with when(has_one_direct_ray | has_linear_pattern):
        # Lane 0 keeps the present boresight, and so wins a tie.
        present = boresights[antenna]
        line_of_sight, eigenvector = VectorVariable(present), VectorVariable(present)
        with when(has_one_direct_ray):
            line_of_sight.set(_line_of_sight_boresight(subproblem))
        with when(has_linear_pattern):
            eigenvector.set(_principal_eigenvector(subproblem))
        candidates = line_of_sight.where(LANE.equals(1), eigenvector.where(LANE.equals(2), present))
        tie_breaks = constants(1 - TIE_TOLERANCE * lane for lane in range(WIDTH))
        values = subproblem.evaluate(candidates) * tie_breaks
        best = (values >= values.max()).first()
        # An antenna that receives nothing has no gradient, and the published method leaves it.
        with when((values.lane(0) > 0.0) & (best > 0) & (best < WIDTH)):
            boresights[antenna] = _from_lane(candidates, best)
            subproblem.accept(best)


def _search_direction(cap: CapConstraint, orientation: Vector, gradient: Vector) -> Vector:
    """Return the chord from the boresight to the linear oracle's answer, eqs. (43) to (45).

    With a roll, the boresight and the roll share the step in proportion to their gradients.
    """
    linear_oracle = cap.project(unit(gradient.boresight))
    chord = linear_oracle - orientation.boresight
    if not isinstance(gradient, Orientation):
        return chord
    shares = unit(gradient)
    boresight_share = sqrt(shares.boresight.dot(shares.boresight))
    return Orientation.of(chord * boresight_share, shares.roll)


def _line_of_sight_boresight(subproblem: ReceiveSubproblem) -> Vector:
    """Return the optimum of a line-of-sight MISO or SIMO link: its ray on the cap, eq. (77)."""
    direction = VectorVariable(ZERO)
    for scene in loop(subproblem.links.count):
        direction += subproblem.directions[scene, 0]
    return subproblem.cap.project(direction)


def _principal_eigenvector(subproblem: ReceiveSubproblem) -> Vector:
    """Return the solution of eq. (53) for p = 1: the principal eigenvector of ``C_m``, on the cap.

    Repeated squaring leaves only that eigenvector in the matrix.
    """
    matrix = _quadratic_form_matrix(subproblem)
    for _ in loop(FrankWolfe.SQUARINGS):
        trace = matrix[0].x + matrix[1].y + matrix[2].z
        scale = 1.0 / maximum(trace, 1e-300)
        scaled = [row * scale for row in matrix]
        for row, scaled_row in zip(matrix, scaled, strict=True):
            row.set(Vector(*(scaled_row.dot(column) for column in scaled)))
    # The last row is the eigenvector times its z coordinate, so it points to the front.
    return subproblem.cap.project(unit(matrix[2]))


def _quadratic_form_matrix(subproblem: ReceiveSubproblem) -> list[VectorVariable]:
    """Return the three rows of ``C_m``, eq. (52), summed over the scenes."""
    matrix = [VectorVariable(ZERO) for _ in range(3)]
    for scene, ray_count in subproblem.each_scene():
        directions = subproblem.directions[scene]
        for axis, matrix_row in zip("xyz", matrix, strict=True):
            # With a linear pattern that points along an axis, a gain is that coordinate of the ray.
            row = subproblem.compute_row(scene, lambda r: getattr(directions[r], axis))  # noqa: B023
            product_row, _ = subproblem.covariance.apply(scene, row)
            for r in lanes(ray_count):
                weights = subproblem.backpropagate(scene, product_row, r)
                matrix_row += (directions[r] * weights).map(Value.sum)
    return matrix


def _from_lane(orientations: Vector, lane: Value) -> Vector:
    return orientations.map(lambda coordinate: coordinate.lane(lane))
