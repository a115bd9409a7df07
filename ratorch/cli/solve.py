"""The command ``ratorch solve``."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from ratorch.cli import arguments as shared
from ratorch.cli.printing import progress_bar
from ratorch.errors import InputError, warn
from ratorch.storage import check_outputs

if TYPE_CHECKING:
    from torch import Tensor

    from ratorch import Scenario, Scenes, Solution
    from ratorch.cli.summary import Row
    from ratorch.tasks.task import Task


def solve(
    scenario: shared.ScenarioName,
    scenes: shared.SceneFile = None,
    count: shared.Count = None,
    users: Annotated[
        int | None, Option(help="Users in a cell: so many scenes share tx as their base station.")
    ] = None,
    objective: Annotated[
        str | None,
        Option(help="Of a cell: sum-rate (the default), min-rate, sum-capacity or min-power."),
    ] = None,
    sinr_db: Annotated[
        str | None, Option(help="For min-power, the SINR of all users, or of each: 10,5,5,0.")
    ] = None,
    direction: Annotated[
        str | None, Option(help="downlink (the default), or uplink, which reverses the scenes.")
    ] = None,
    weights: Annotated[str | None, Option(help="Of the users in the sum-rate: 2,1,1,1.")] = None,
    serving: Annotated[
        str | None,
        Option(help="joint, strongest, or the station that serves each user, as in 0,1,2,0."),
    ] = None,
    power_control: Annotated[
        bool | None,
        Option(help="Whether the users of an uplink may send with less than full power."),
    ] = None,
    method: shared.Method = "auto",
    init: Annotated[
        str,
        Option(
            help="auto, upright, random, line-of-sight, spread, annealed, learned-fast, learned, "
            "a .safetensors network, or a result file."
        ),
    ] = "auto",
    effort: Annotated[str, Option(help="normal or thorough.")] = "normal",
    rotate: Annotated[
        str, Option(help="Which antennas turn or move: both, tx (those that send), rx or none.")
    ] = "both",
    max_iterations: shared.MaxIterations = 100,
    tolerance: Annotated[
        float | None, Option(help="Improvement in bit/s/Hz below which a search stops.")
    ] = None,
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
    random_phases: Annotated[
        bool | None,
        Option(help="Whether variants differ in the paths' phases; by default they do."),
    ] = None,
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
        bool, Option("--bound", help="Also prove an upper bound on the optimum; under 1 s a scene.")
    ] = False,
) -> None:
    """Optimise the boresights of sampled or ray-traced scenes."""
    import ratorch
    from ratorch.cli.summary import OPTIMISED, print_bound, print_realisations, print_summary
    from ratorch.io.codebooks import read_codebook
    from ratorch.solvers.solution import replace_fields

    targets = _parse_list("--sinr-db", sinr_db, float, "10 or 10,5,5,0")
    is_named = serving in ("joint", "strongest")
    flags = {
        "count": users,
        "objective": objective,
        "direction": direction,
        "weights": _parse_list("--weights", weights, float, "2,1,1,0.5"),
        "serving": serving if is_named else _parse_list("--serving", serving, int, "0,1"),
        "sinr_db": targets[0] if targets and len(targets) == 1 else targets,
        "power_control": power_control,
    }
    user_keys = {f"users.{key}": value for key, value in flags.items() if value is not None}
    changes = shared.changes(assignments) | user_keys
    setup = ratorch.Scenario.load(scenario).with_values(changes)
    task = setup.task
    _warn_of_unused_flags(setup, objective, rotate)
    choice = shared.choice(transmitter, receivers, receiver_set, carrier_included)
    source = scenes or setup.scenes
    if count and not source and device == "cpu":
        _check_memory(setup, count)
    downlink = setup.scenes_from(scenes, count, seed, **choice).to(shared.usable(device))
    batch = task.orient(downlink)

    # Whatever would fail after the search should fail before it.
    _check_result_and_plot(out, plot, plot_scene, len(batch) // task.links)
    # --init is not among the inputs, so that a search may continue into the file it started from.
    check_outputs([out, plot, plot_pattern], [scenario, source, codebook, *setup.pattern_files])
    if realisations is None and (position_error_m or bandwidth_hz or random_phases is False):
        raise InputError(
            "--position-error-m, --bandwidth-hz and --no-random-phases need --realisations"
        )
    observed = setup.observe(batch, seed)
    if realisations is not None and observed is not batch:
        raise InputError("--realisations takes the scenes as known: add --set errors=null")
    if plot_pattern:
        ratorch.plot_pattern(plot_pattern, {"tx": downlink.tx.pattern, "rx": downlink.rx.pattern})
        print(f"Wrote {plot_pattern}")

    options: dict[str, Any] = {
        "method": method,
        "init": _load_start(init),
        "effort": effort,
        "rotate": rotate,
        "max_iterations": max_iterations,
        "tolerance": tolerance,
        "seed": seed,
        "backend": backend,
        "codebook": None if codebook is None else read_codebook(codebook),
    }
    bounds = _compute_bounds(batch, options, task, realisations) if bound else None
    start_time = time.perf_counter()
    with progress_bar("Solving") as progress:
        if realisations is None:
            design = ratorch.solve(observed, task=task, progress=progress, **options)
        else:
            from ratorch.studies.slow_rotation import slow_rotation

            variation = {
                "random_phases": random_phases,
                "position_error": position_error_m,
                "bandwidth": bandwidth_hz,
            }
            design, means = slow_rotation(
                batch, realisations, variation, task=task, progress=progress, **options
            )
    seconds = time.perf_counter() - start_time
    rows = _score_with_baselines(batch, observed, design, task, options)
    solution = rows[OPTIMISED].scored
    print_summary(batch, rows, task, seconds)
    if bounds is not None:
        print_bound(solution, bounds, task)
    if realisations is not None:
        print_realisations(batch, means, realisations, task)

    if out:
        inputs = {"scenario_name": scenario, "scenario": setup.record(), "scenes": source}
        inputs |= choice | {"receivers": receivers}
        if transmitter is None:
            inputs["transmitter"] = setup.reading.transmitter or 0
        recorded = replace_fields(solution, settings=solution.settings | inputs)
        ratorch.save_solution(out, recorded, batch)
        print(f"Wrote {out}")
    if plot:
        ratorch.plot_scene(batch, solution, plot_scene, path=plot)
        print(f"Wrote {plot}")


def _score_with_baselines(
    truth: "Scenes", observed: "Scenes", design: "Solution", task: "Task", options: dict[str, Any]
) -> dict[str, "Row"]:
    """Score the ``design``, fixed antennas with the same knowledge, and perfect knowledge."""
    import ratorch
    from ratorch.cli.summary import FIXED, OPTIMISED, PERFECT, Row
    from ratorch.solvers.imperfect_knowledge import score_on_truth
    from ratorch.solvers.solve import solve_fixed_antennas

    fixed = solve_fixed_antennas(observed, design.settings["backend"], task=task)
    designs = {FIXED: fixed, OPTIMISED: design}
    if observed is truth:
        return {name: Row(each, each) for name, each in designs.items()}
    with progress_bar("Solving with perfect knowledge") as progress:
        perfect = ratorch.solve(truth, task=task, progress=progress, **options)
    rows = {name: Row(each, score_on_truth(truth, each)) for name, each in designs.items()}
    return rows | {PERFECT: Row(perfect, perfect)}


def _parse_list(flag: str, text: str | None, kind: type, example: str) -> list[Any] | None:
    try:
        return None if text is None else [kind(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{flag} must be like {example}, not {text!r}") from None


def _warn_of_unused_flags(scenario: "Scenario", objective: str | None, rotate: str) -> None:
    task = scenario.task
    if objective and task.is_link and not task.is_cell:
        warn("--objective has no effect: with one user, each is the capacity; give --users")
    rx = scenario.rx
    users_can_turn = any(
        (rx.max_zenith_deg, rx.roll, rx.max_tilt_deg, rx.max_spin_deg, rx.has_region)
    )
    if rotate == "tx" and not task.downlink and not users_can_turn:
        warn("--rotate tx turns nothing: on the uplink, tx is the user and rx the base station")


def _check_memory(scenario: "Scenario", count: int) -> None:
    """Refuse too large a count before sampling, which takes a minute for millions of scenes."""
    from ratorch.solvers.solve import require_solution_memory

    task = scenario.task
    require_solution_memory(task.orient(scenario.sample(0)), count * task.links)


def _check_result_and_plot(out: Path | None, plot: Path | None, index: int, cells: int) -> None:
    """Check the formats of the files to write, and the index of the scene or cell to draw."""
    from ratorch.io.results import result_suffix

    if out:
        result_suffix(out)
    if plot:
        from ratorch.plotting.style import picture_format

        picture_format(plot)
        if not 0 <= index < cells:
            raise InputError(f"--plot-scene must be 0 to {cells - 1}, not {index}")


def _load_start(init: str) -> Any:
    """Convert ``--init``, which is a name, a network's file or a result file."""
    import ratorch

    suffix = Path(init).suffix.lower()
    if suffix == ".safetensors":
        return ratorch.load_network(init)
    return ratorch.load_boresights(init) if suffix else init


def _compute_bounds(
    scenes: "Scenes", options: dict[str, Any], task: "Task", realisations: int | None
) -> "Tensor":
    import ratorch

    if realisations is not None:
        raise InputError("--bound is for the scenes as given: drop it, or --realisations")
    if options["rotate"] != "both" and not isinstance(options["init"], str | ratorch.Network):
        raise InputError("--bound takes a panel that does not turn as upright: drop --init")
    return ratorch.upper_bound(scenes, options["rotate"], options["codebook"], task=task)
