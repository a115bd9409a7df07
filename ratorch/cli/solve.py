"""``ratorch solve``."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ratorch.cli import arguments as shared
from ratorch.cli.printing import progress_bar
from ratorch.cli.summary import summarise, summarise_fresh, summarise_gap
from ratorch.errors import InputError, warn
from ratorch.storage import check_outputs

if TYPE_CHECKING:
    from ratorch import Scenes, Solution
    from ratorch.io.scenarios.users import UserSection


def solve(
    scenario: shared.ScenarioName,
    scenes: shared.SceneFile = None,
    count: shared.Count = None,
    users: Annotated[
        int | None, Option(help="Each so many scenes are a cell, with tx as its base station.")
    ] = None,
    objective: Annotated[
        str | None, Option(help="Of a cell: sum-rate (the default), min-rate or sum-capacity.")
    ] = None,
    direction: Annotated[
        str | None, Option(help="downlink (the default), or uplink, which reverses the scenes.")
    ] = None,
    weights: Annotated[str | None, Option(help="Of the users in the sum-rate: 2,1,1,1.")] = None,
    method: shared.Method = "auto",
    init: Annotated[
        str,
        Option(
            help="auto, upright, random, line-of-sight, spread, annealed, learned, a .safetensors "
            "network, or a result file."
        ),
    ] = "auto",
    effort: Annotated[str, Option(help="normal or thorough.")] = "normal",
    rotate: Annotated[
        str, Option(help="Which antennas turn: both, tx (those that send), rx or none.")
    ] = "both",
    max_iterations: shared.MaxIterations = 100,
    tolerance: Annotated[float | None, Option(help="Gain in bit/s/Hz at which to stop.")] = None,
    seed: shared.Seed = 0,
    out: Annotated[Path | None, Option(metavar="FILE", help="Write .npz, .mat or .csv.")] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Draw a scene: .png, .pdf, .svg.")
    ] = None,
    plot_scene: Annotated[int, Option(help="Index of the scene or the cell to draw.")] = 0,
    plot_pattern: Annotated[
        Path | None, Option(metavar="FILE", help="Draw the patterns of both panels.")
    ] = None,
    codebook: Annotated[
        str | None,
        Option(help="Finite steps: grid:15,30 (degrees), fibonacci:32, or a .csv of angles."),
    ] = None,
    realisations: Annotated[
        int | None, Option(help="Slow rotation: one design for this many variants of each scene.")
    ] = None,
    random_phases: Annotated[bool, Option(help="Variants differ in the paths' phases.")] = True,
    position_error_m: Annotated[float, Option(help="Their scatterers' error on each axis.")] = 0.0,
    bandwidth_hz: Annotated[float, Option(help="They are subcarriers across this band.")] = 0.0,
    transmitter: shared.Transmitter = 0,
    receivers: shared.Receivers = None,
    receiver_set: shared.ReceiverSet = None,
    carrier_included: shared.CarrierIncluded = None,
    assignments: shared.Changes = None,
    device: shared.Device = "cpu",
    backend: shared.Backend = "auto",
    bound: Annotated[
        bool, Option("--bound", help="Also prove how far the optimum can be; under 1 s a scene.")
    ] = False,
) -> None:
    """Optimise the boresights of sampled or ray-traced scenes."""
    import ratorch
    from ratorch.io.codebooks import read_codebook
    from ratorch.io.results import result_suffix
    from ratorch.solvers.solution import replace_fields
    from ratorch.solvers.solve import require_solution_memory

    changes = shared.changes(assignments) | _user_keys(users, objective, direction, weights)
    setup = ratorch.Scenario.load(scenario).with_values(changes)
    cell = setup._cell
    if objective and not cell.options:
        warn("--objective has no effect: with one user, each is the capacity; give --users")
    if rotate == "tx" and not (cell.downlink or setup.rx.max_zenith_deg or setup.rx.roll):
        warn("--rotate tx turns nothing: on the uplink, tx is the user and rx the base station")
    choice = shared.choice(transmitter, receivers, receiver_set, carrier_included)
    if count and not (scenes or setup.scenes) and device == "cpu":
        # Sampling millions of scenes would itself take a minute.
        require_solution_memory(cell.directed(setup.sample(0)), count * cell.count)
    downlink = setup.scenes_from(scenes, count, seed, **choice).to(shared.usable(device))
    batch, scenes = cell.directed(downlink), scenes or setup.scenes
    # Whatever would fail after the solve fails before it.
    if out:
        result_suffix(out)
    # The start is no input here: going on from a result into the same file has always worked.
    check_outputs([out, plot, plot_pattern], [scenario, scenes, codebook, *setup.pattern_files])
    if plot:
        from ratorch.plotting.style import picture_format

        picture_format(plot)
        if not 0 <= plot_scene < (total := len(batch) // cell.count):
            raise InputError(f"--plot-scene must be 0 to {total - 1}, not {plot_scene}")
    if realisations is None and (position_error_m or bandwidth_hz or not random_phases):
        raise InputError(
            "--position-error-m, --bandwidth-hz and --no-random-phases need --realisations"
        )
    if plot_pattern:
        ratorch.plot_pattern(plot_pattern, {"tx": downlink.tx.pattern, "rx": downlink.rx.pattern})
        print(f"Wrote {plot_pattern}")

    options: dict[str, Any] = {
        "method": method,
        "init": _start(init),
        "effort": effort,
        "rotate": rotate,
        "max_iterations": max_iterations,
        "tolerance": tolerance,
        "seed": seed,
        "backend": backend,
        "codebook": None if codebook is None else read_codebook(codebook),
        **cell.options,
    }
    limits = _bounds(batch, options, cell, realisations) if bound else None
    fresh = None
    began = time.perf_counter()
    with progress_bar("Solving") as options["progress"]:
        if realisations is None:
            solution = ratorch.solve(batch, **options)
        else:
            from ratorch.studies.slow_rotation import slow_rotation

            variation = {
                "random_phases": random_phases,
                "position_error": position_error_m,
                "bandwidth": bandwidth_hz,
            }
            solution, fresh = slow_rotation(batch, realisations, variation, **options)
    summarise(batch, solution, time.perf_counter() - began, cell.options, cell.title)
    if limits is not None:
        summarise_gap(solution, limits)
    if fresh and realisations:
        summarise_fresh(batch, fresh, realisations, cell.count)

    if out:
        origin = {"scenario_name": scenario, "scenario": setup.record(), "scenes": scenes}
        origin |= choice | {"receivers": receivers}
        if transmitter is None:
            origin["transmitter"] = setup.reading.transmitter or 0
        ratorch.save_solution(
            out, replace_fields(solution, settings=solution.settings | origin), batch
        )
        print(f"Wrote {out}")
    if plot:
        _draw(plot, batch, solution, plot_scene, cell)
        print(f"Wrote {plot}")


def _user_keys(
    count: int | None, objective: str | None, direction: str | None, weights: str | None
) -> dict[str, Any]:
    """The keys of the scenario that these flags set."""
    try:
        numbers = None if weights is None else [float(part) for part in weights.split(",")]
    except ValueError:
        raise InputError(f"--weights must be like 2,1,1,0.5, not {weights!r}") from None
    given = {"count": count, "objective": objective, "direction": direction, "weights": numbers}
    return {f"users.{key}": value for key, value in given.items() if value is not None}


def _bounds(
    scenes: "Scenes", options: dict[str, Any], cell: "UserSection", realisations: int | None
) -> Any:
    import ratorch

    if realisations is not None:
        raise InputError("--bound is for the scenes as given: drop it, or --realisations")
    if options["rotate"] != "both" and not isinstance(options["init"], str | ratorch.Network):
        raise InputError("--bound takes a panel that does not turn as upright: drop --init")
    return ratorch.upper_bound(
        scenes, options["rotate"], options["codebook"], **cell.bound_options()
    )


def _draw(
    path: Path, scenes: "Scenes", solution: "Solution", index: int, cell: "UserSection"
) -> None:
    from ratorch.plotting.cell import draw_cell
    from ratorch.plotting.scene import draw_scene

    rows = slice(index * cell.count, (index + 1) * cell.count)
    if cell.options:
        draw_cell(path, scenes[rows], solution[rows], cell)
    else:
        draw_scene(path, scenes[rows], solution[rows])


def _start(init: str) -> Any:
    import ratorch

    suffix = Path(init).suffix.lower()
    if suffix == ".safetensors":
        return ratorch.load_network(init)
    return ratorch.load_boresights(init) if suffix else init
