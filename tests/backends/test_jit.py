"""The compiler's notation against torch, its calling convention, and its bounds-checked mode."""

import inspect
import re
from dataclasses import replace
from typing import Any, NamedTuple

import pytest
import torch

from ratorch.backends.llvm.jit import compiler
from ratorch.backends.llvm.jit.algebra import Complex, product
from ratorch.backends.llvm.jit.arrays import problems, scratch
from ratorch.backends.llvm.jit.compiler import Packed, kernel
from ratorch.backends.llvm.jit.flow import Lanes, lanes, leave_if, loop, when
from ratorch.backends.llvm.jit.functions import atan2, exp, floor, log, log1p, phasor, sqrt, whole
from ratorch.backends.llvm.jit.values import ZEROS, Variable, where
from tests.helpers import random

pytestmark = pytest.mark.lowest


def zeros(*shape, dtype=torch.float64):
    return torch.zeros(shape, dtype=dtype)


@kernel
def apply_to_lanes(function, x, out):
    results = scratch(x.shape[1], kind=out.kind)
    for b in problems(x.shape[0]):
        for i in lanes(x.shape[1]):
            results[i] = function(x[b, i])
        for i in loop(x.shape[1]):
            out[b, i] = results[i]


ELEMENTARY_FUNCTIONS = {
    "sqrt": (sqrt, torch.sqrt),
    "log": (log, torch.log),
    "log1p": (log1p, torch.log1p),
    "exp": (lambda x: exp(-x), lambda x: torch.exp(-x)),
    "floor": (floor, torch.floor),
    "phasor": (phasor, lambda x: torch.exp(2j * torch.pi * x.frac())),
    "atan2 above": (lambda x: atan2(x, 1.0 - x), lambda x: torch.atan2(x, 1 - x)),
    "atan2 below": (lambda x: atan2(-x, x - 1.0), lambda x: torch.atan2(-x, x - 1)),
}


@pytest.mark.parametrize("name", ELEMENTARY_FUNCTIONS)
def test_elementary_functions_match_torch(name):
    function, reference = ELEMENTARY_FUNCTIONS[name]
    # The input is not contiguous, and its rows do not fill whole lanes.
    x = torch.logspace(-30, 2.5, 1001, dtype=torch.float64).view(13, 77).mT
    expected = reference(x)
    found = torch.zeros_like(expected)
    apply_to_lanes(function, x, found)
    torch.testing.assert_close(found, expected, atol=0, rtol=5e-14)


@kernel
def multiply_matrices(left, right, out):
    rows, inner, columns = left.shape[1], left.shape[2], right.shape[2]
    result = scratch(rows, columns, kind=Complex)
    for b in problems(left.shape[0]):
        for i, j, total in product(rows, inner, columns, left[b].at, right[b].at):
            result[i, j] = total
        for i in loop(rows):
            for j in loop(columns):
                out[b, i, j] = result[i, j]


@pytest.mark.parametrize("sizes", [(1, 1, 1), (4, 0, 8), (5, 3, 9), (17, 6, 64)])
def test_a_matrix_product_matches_torch(sizes):
    rows, inner, columns = sizes
    left = random(3, rows, inner, dtype=torch.complex128)
    right = random(3, inner, columns, seed=1, dtype=torch.complex128)
    found = zeros(3, rows, columns, dtype=torch.complex128)
    multiply_matrices(left, right, found)
    torch.testing.assert_close(found, left @ right)


class Search(NamedTuple):
    rows: Any
    threshold: Any


@kernel
def find_first_above(search, offset, out):
    for b in problems(out.shape[0]):
        out[b] = -1
        for i in loop(search.rows.shape[1]):
            is_above = search.rows[b, i] > search.threshold
            with when(is_above):
                out[b] = i + offset
            leave_if(is_above)


@pytest.mark.parametrize("wrap", [Packed, lambda search: search], ids=["packed", "plain"])
@pytest.mark.parametrize("threshold", [-9.0, 1.0])
def test_branches_and_nested_arguments(wrap, threshold):
    rows = random(40, 5)
    found = zeros(40, dtype=torch.long)
    find_first_above(wrap(Search(rows, threshold)), 100, found)
    is_above = rows > threshold
    assert torch.equal(found, torch.where(is_above.any(1), is_above.long().argmax(1) + 100, -1))


@kernel
def count_visits(visits):
    for b in problems(visits.shape[0]):
        visits[b] += 1


@pytest.mark.parametrize("count", [0, 1, 2, 33, 34, 2000])
@pytest.mark.parametrize("slice_seconds", [1e-9, 1e3])
def test_the_slices_of_a_batch_cover_each_problem_once(count, slice_seconds, monkeypatch):
    monkeypatch.setattr(compiler, "_SLICE_SECONDS", slice_seconds)
    visits = zeros(count + 1, dtype=torch.long)
    count_visits(visits[:count])
    assert visits.tolist() == [1] * count + [0]


@pytest.mark.parametrize(
    "tensor",
    [
        zeros(2, dtype=torch.float32),
        zeros(2).to("meta"),
        zeros(2, dtype=torch.complex128).conj(),
        zeros(2, dtype=torch.complex128).conj().imag,
    ],
    ids=["float32", "another device", "conjugated view", "negated view"],
)
def test_a_tensor_whose_memory_would_be_misread_is_refused(tensor, monkeypatch):
    monkeypatch.setenv("RATORCH_CHECK_BOUNDS", "1")

    @kernel
    def do_nothing(_):
        pass

    with pytest.raises(TypeError, match="a kernel takes"):
        do_nothing(Packed((1, tensor)))


def branch_in_python(x):
    if x[0] > 0.0:
        x[0] = 0.0


def allocate_too_late(x):
    for _ in problems(x.shape[0]):
        scratch(3)


def work_outside_the_batch_loop(x):
    scratch(3)[0] = x[0]


def write_lanes_to_a_tensor(x):
    x[Lanes(0, 8)] = 0.0


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (branch_in_python, "use when"),
        (allocate_too_late, "before the loop over the batch"),
        (work_outside_the_batch_loop, "must work within"),
        (write_lanes_to_a_tensor, "last axis of a scratch array"),
    ],
)
def test_a_misuse_of_the_notation_is_explained(function, message):
    with pytest.raises((TypeError, RuntimeError), match=message):
        kernel(function)(zeros(8))


def write_tensor(x, index):
    x[index] = 1.0  # faulty


def read_view(x, index):
    x[0] = x.after(2)[index]  # faulty


def read_lanes(x, index):
    x[0] = replace(x, padded=True)[Lanes(index, 16)].sum()  # faulty


def gather(x, index):
    x[0] = x.gather(whole(ZEROS) + index).sum()  # faulty


def write_into_the_next_scratch_array(x, index):
    first, second = scratch(8), scratch(64)
    for b in problems(x.shape[0]):
        first[index] = 1.0  # faulty
        x[b] = second[b]


@pytest.mark.parametrize(
    ("function", "action", "valid_index", "faulty_index"),
    [
        (write_tensor, "write", 9, 10),
        (write_tensor, "write", 0, -1),
        (write_tensor, "write", 0, 2**40),
        (read_view, "read", 7, 8),
        (read_lanes, "read", 2, 3),
        (gather, "read", 9, 10),
        (write_into_the_next_scratch_array, "write", 7, 16),
    ],
)
def test_the_bounds_check_names_the_faulty_line(
    function, action, valid_index, faulty_index, monkeypatch
):
    monkeypatch.setenv("RATORCH_CHECK_BOUNDS", "1")
    lines, first_number = inspect.getsourcelines(function)
    (position,) = [position for position, line in enumerate(lines) if "# faulty" in line]
    location = f"test_jit, line {first_number + position}: {lines[position].strip()}"
    checked, memory = kernel(function), zeros(12)

    with pytest.raises(IndexError, match=f"{action} out of bounds in .*{re.escape(location)}"):
        checked(memory[1:11], faulty_index)
    assert not memory.any()
    checked(memory[1:11], valid_index)


def test_the_bounds_check_allows_no_access_to_an_empty_tensor(monkeypatch):
    monkeypatch.setenv("RATORCH_CHECK_BOUNDS", "1")
    for index in (0, -1):
        with pytest.raises(IndexError):
            kernel(write_tensor)(zeros(0), index)


def sum_rows(x, out):
    for b in problems(x.shape[0]):
        total = Variable(ZEROS)
        for i in lanes(x.shape[1]):
            total += where(i.real, x[b, i], 0.0)
        out[b] = total.sum()


def test_the_bounds_check_changes_no_result(monkeypatch):
    monkeypatch.setenv("RATORCH_CHECK_BOUNDS", "1")
    x, found = random(11, 5).mT, zeros(5)
    kernel(sum_rows)(x, found)
    torch.testing.assert_close(found, x.sum(1))
