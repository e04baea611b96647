"""What the commands share: the flags of a scan, and reading models, axes, ranges and paths."""

import contextlib
import fractions
import math
import os
import re
import runpy
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from types import FunctionType
from typing import TYPE_CHECKING, TypeVar

import click

from jaxbif.cli.echo import doubt_about_axis, matlab_advice, matlab_count
from jaxbif.engine.options import OPTIONS, flag_of
from jaxbif.errors import InvalidValueError, JaxbifError, JaxbifWarning, unknown_name, whole_number
from jaxbif.storage.drafts import NotReplacedError, check_replaceable, replacing
from jaxbif.storage.location import local_path

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.animation import Animation
    from matplotlib.axes import Axes

    from jaxbif.models.checks.cells import Columns
    from jaxbif.models.model import Model
    from jaxbif.models.state_functions import Formulas
    from jaxbif.quantities.observers import Observer

_Loaded = TypeVar("_Loaded")
_Command = TypeVar("_Command", bound=Callable[..., None])
# Up to here a float holds every whole number.
_LARGEST_EXACT = 2**53
# A value of `--tie` that is a decimal number or a fraction, and so no formula.
_NUMBER = re.compile(r"[-+−]?(\d+/\d+|(\d+\.?\d*|\.\d+)([eE][-+−]?\d+)?)")
# An axis whose text ends so names a file.
_TEXT_TABLES = (".csv", ".tsv", ".txt")
_TABLES = (*_TEXT_TABLES, ".xlsx", ".xls", ".ods")

set_option = click.option(
    "--set",
    "assignments",
    multiple=True,
    metavar="NAME=VALUE",
    help="Set a parameter, or a state's start. May be repeated.",
)
tie_option = click.option(
    "--tie",
    "ties",
    multiple=True,
    metavar="NAME=FORMULA",
    help='Replace a parameter, as in "beta=R0*gamma"; R0=2 makes a new one. May be repeated.',
)
show_option = click.option(
    "--show",
    "shown",
    multiple=True,
    metavar="NAMES",
    help="The states or definitions to draw.",
)
width_option = click.option(
    "--width",
    metavar="single|double|MM",
    help="Size the picture for a journal: 86 mm, 178 mm, or this many.",
)


class _Count(click.ParamType):
    """A whole number, which may be written as 1e5. `Settings` refuses one that is not whole."""

    name = "count"

    def convert(
        self, value: str, param: click.Parameter | None, ctx: click.Context | None
    ) -> float:
        try:
            number = float(value)
        except ValueError:
            self.fail(f"{value!r} is not a whole number.", param, ctx)
        return int(number) if number.is_integer() and abs(number) < _LARGEST_EXACT else number


def setting_options(*names: str) -> Callable[[_Command], _Command]:
    """Return a decorator that gives a command the flags of these settings of a scan.

    A flag that is not given has no value, so that a setting can come from an atlas instead.
    """

    def add_options(command: _Command) -> _Command:
        for name in reversed(names):
            command = _setting_option(name)(command)
        return command

    return add_options


def _setting_option(name: str) -> Callable[[_Command], _Command]:
    option, flag = OPTIONS[name], flag_of(name)
    if option.kind is bool:
        return click.option(f"{flag}/{flag_of(f'no_{name}')}", default=None, help=option.help)
    default = option.shown_default or option.default
    return click.option(
        flag,
        name,
        type=_Count() if option.kind is int else str,
        multiple=option.repeats,
        metavar=option.metavar,
        help=option.help if default is None else f"{option.help} [default: {default}]",
    )


def is_atlas(spec: str) -> bool:
    return spec.rstrip("/").lower().endswith((".nc", ".zarr"))


def read_model(
    spec: str, assignments: Sequence[str] = (), ties: Sequence[str] = (), varied: Sequence[str] = ()
) -> "Model":
    """Load a built-in, a model file, `file.py:name` or an atlas's model; apply `--tie` and `--set`.

    `varied` holds the command's axes or ranges, which may name new parameters of the ties.
    """
    model = _load(spec)
    pieces = [piece for each in assignments for piece in each.split(",")]
    # A piece without a name is the end of a number with a decimal comma; let its message say so.
    pieces = pieces if all("=" in piece for piece in pieces) else list(assignments)
    if ties:
        varied = [each for item in varied for each in _by_column(item)]
        model = _with_ties(model, ties, [*pieces, *varied])
    _check_not_tied(model, [*pieces, *varied])
    params = with_elements(model, pieces).params
    for name, text in named(pieces, [*params, *model.state_names], "m=0.1").items():
        change = model.with_params if name in params else model.with_start
        model = change(**{name: read_number(text, name)})
    return model


def _by_column(axis: str) -> list[str]:
    """Return an axis as it is or, if it is a table, its first row as NAME=VALUE for each column."""
    path = axis.partition("=")[2].strip()
    if not path.lower().endswith(_TABLES):
        return [axis]
    return [f"{name}={values[0]}" for name, values in _read_table(path, ()).items()]


def with_elements(model: "Model", items: Sequence[str] = ()) -> "Model":
    """Return the model with scalar parameters, among them the elements that NAME=TEXT names."""
    from jaxbif.models.model import with_scalar_params

    return with_scalar_params(model, [each.partition("=")[0].strip() for each in items])


def _with_ties(model: "Model", ties: Sequence[str], others: Sequence[str]) -> "Model":
    """Apply `--tie`. A new name in a formula may instead be given among the `others`.

    Those are the values of `--set`, the axes and the ranges. A range gives the name its middle.
    """
    from jaxbif.notation import resolve_name

    names = [each.partition("=")[0].strip() for each in ties]
    given: dict[str, str | float] = {}
    for name, text in named(ties, names, '--tie "beta=R0*gamma"').items():
        given[name] = read_number(text, name) if _NUMBER.fullmatch(text) else text
    words = re.findall(r"[^\W\d]\w*", " ".join(x for x in given.values() if isinstance(x, str)))
    for name, _, text in (each.partition("=") for each in others):
        name, known = name.strip(), [*model.params, *model.ties, *model.state_names, *given]
        if resolve_name(name, known) not in known and resolve_name(name, words) in words:
            ends = text.split(":")[:2] if ":" in text else text.split(",")[:1]
            given[name] = sum(read_number(each, name) for each in ends) / len(ends)
    return model.tie(**given)


def _check_not_tied(model: "Model", items: Sequence[str]) -> None:
    for name in (each.partition("=")[0].strip() for each in items):
        if name in model.ties:
            raise InvalidValueError(
                f"{name} is tied to {model.ties[name]}, so it cannot be set or varied. "
                f"Choose from: {', '.join([*model.params, *model.state_names]):.200}."
            )


def _load(spec: str) -> "Model":
    import jaxbif as jb
    from jaxbif.models.catalog import CATALOG, built_in

    if spec in CATALOG:
        return built_in(spec)
    if model := _from_python(spec, jb.Model, "a Model. Decorate it with @jb.model(start=...)."):
        return model
    if is_atlas(spec):
        with jb.open_atlas(spec) as atlas:
            return jb.model_of(atlas)
    if Path(spec).suffix or os.path.exists(spec):
        return jb.load_model(spec)
    raise InvalidValueError(
        f"{unknown_name('model', spec, CATALOG)} Or give model.toml or file.py:name."
    )


def read_compute(items: Sequence[str]) -> list["str | Observer"]:
    """Read `--compute` as names of quantities, and `file.py:name` for an observer in a file."""
    from jaxbif.quantities.observers import Observer

    names = [name.strip() for each in items for name in each.split(",")]
    advice = "an Observer. Make it with jb.Observer(init, update, result)."
    return [_from_python(name, Observer, advice) or name for name in names]


def read_events(items: Sequence[str]) -> "Formulas":
    """Read each `--event` as NAME=CONDITION, or as NAME=file.py:name for a function in a file."""
    events: dict[str, str | FunctionType] = {}
    for item in items:
        name, _, text = (each.strip() for each in item.partition("="))
        if not name.isidentifier() or not text or text.startswith("="):
            raise InvalidValueError(
                f'Name the event, as in --event "extinct=y<1e-6", not {item!r}.'
            )
        if name in events:
            raise InvalidValueError(f"The event {name} is given twice.")
        events[name] = _from_python(text, FunctionType, "a function.") or text
    return events


def _from_python(spec: str, kind: type[_Loaded], advice: str) -> _Loaded | None:
    """Run the file of `file.py:name`, and return that object; of `file.py`, its only such one.

    Return None if `spec` names no Python file. `advice` names the kind, and says how to make one.
    """
    file, _, name = (spec, "", "") if spec.endswith(".py") else spec.rpartition(":")
    if not file.endswith(".py"):
        return None
    if not (path := Path(file)).is_file():
        raise InvalidValueError(f"There is no file {path}.")
    # As when Python runs a script, the file can import its neighbours.
    sys.path.insert(0, str(path.resolve().parent))
    try:
        names = runpy.run_path(str(path), run_name="jaxbif_user_model")
    except JaxbifError:
        raise
    except Exception as error:
        raise InvalidValueError(f"{path} failed to run: {type(error).__name__}: {error}") from error
    found = {key: value for key, value in names.items() if isinstance(value, kind)}
    if not name and len(found) == 1:
        return next(iter(found.values()))
    if name in names and name not in found:
        raise InvalidValueError(f"{name} in {path} is not {advice}")
    if name not in found:
        raise unknown_name(f"{kind.__name__.lower()} in {path}:", name, found)
    return found[name]


def named(items: Iterable[str], known: Sequence[str], example: str) -> dict[str, str]:
    """Split each NAME=TEXT, and return the texts by their names as the model spells them."""
    from jaxbif.notation import resolve_name

    result: dict[str, str] = {}
    for item in items:
        name, equals, text = item.partition("=")
        if not equals:
            raise InvalidValueError(f"Expected something like {example}, not {item!r}.")
        name = resolve_name(name.strip(), known)
        if name not in known:
            raise unknown_name("name", name, known)
        if name in result:
            raise InvalidValueError(f"{name} is given twice.")
        result[name] = text.strip()
    return result


def read_number(text: str, name: str) -> float:
    """Read a decimal number or a fraction. An error says that it was given for `name`."""
    text = text.replace("−", "-").strip()
    try:
        number = float(fractions.Fraction(text) if "/" in text else text)
    except (ValueError, ZeroDivisionError, OverflowError):
        hint = " Write decimals with a point." if "," in text else ""
        raise InvalidValueError(f"{text!r} in {name} is not a number.{hint}") from None
    if not math.isfinite(number):
        raise InvalidValueError(f"{name} must be finite, not {text}.")
    return number


def read_axes(
    model: "Model", items: Sequence[str], count: int
) -> dict[str, "np.ndarray | Columns"]:
    """Read `h=0.5:6:1024`, `h=1:100:64:log`, `h=1,2,5`, `draw=points.csv`, or `h=0.5:6`.

    The last gets `count` values, but `seed=0:99` gets each whole number in its range.
    """
    from jaxbif.engine.grid import SEED, scannable

    model = with_elements(model, items)
    own = {**model.params, **dict(zip(model.state_names, model.start, strict=True))}
    pairs = (item.partition("=")[::2] for item in items)
    tables = [name.strip() for name, text in pairs if text.strip().lower().endswith(_TABLES)]
    axes: dict[str, np.ndarray | Columns] = {}
    for name, text in named(items, [*own, SEED, *tables], "h=0.5:6:1024").items():
        if text.lower().endswith(_TABLES):
            axes[name] = _read_table(text, scannable(model))
        elif name in own:
            axes[name] = _read_axis(name, text, count, own[name])
        else:
            axes[name] = _read_seeds(text)
    return axes


def _read_seeds(text: str) -> "np.ndarray":
    import numpy as np

    from jaxbif.engine.grid import MAX_AXIS_LENGTH, SEED

    if text.count(":") != 1:
        return _read_axis(SEED, text, 0, 0)
    first, last = (read_number(each, SEED) for each in text.split(":"))
    return first + np.arange(
        whole_number("The number of seeds", last - first + 1, 1, MAX_AXIS_LENGTH)
    )


def _read_table(path: str, known: Sequence[str]) -> "Columns":
    """Read a CSV file, and return its columns by their names as the model spells them."""
    from jaxbif.notation import resolve_name
    from jaxbif.storage.tables.reading import read_csv

    if not path.lower().endswith(_TEXT_TABLES):
        raise InvalidValueError(f"{path} is a workbook. Save its sheet as 'CSV UTF-8'.")
    columns = read_csv(local_path(path))
    names = [resolve_name(name, known) for name in columns]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InvalidValueError(f"Two columns of {path} both name {repeated[0]}.")
    return dict(zip(names, columns.values(), strict=True))


def _read_axis(name: str, text: str, count: int, own: float) -> "np.ndarray":
    """Read one axis. The model's `own` value helps to notice MATLAB's start:step:stop."""
    import numpy as np

    from jaxbif.engine.grid import MAX_AXIS_LENGTH

    if ":" not in text:
        if re.fullmatch(r"[-−]?\d+,0\d+", text):
            raise InvalidValueError(
                f"{name}={text} has two readings: one number and a list of two. Write decimals "
                "with a point, thousands with no separator, and a list with no leading zeros."
            )
        return np.array([read_number(each, name) for each in text.split(",")])
    fields = text.split(":")
    logarithmic = fields[-1] == "log"
    fields = fields[:-1] if logarithmic else fields
    if len(fields) not in (2, 3):
        raise InvalidValueError(f"Write an axis as {name}=FIRST:LAST:COUNT, not {name}={text}.")
    first, last, *rest = (read_number(each, name) for each in fields)
    if rest:
        what = f"In {name}=FIRST:LAST:COUNT, the count"
        try:
            count = whole_number(what, rest[0], 1, MAX_AXIS_LENGTH)
        except InvalidValueError as error:
            if matlab_count(first, last, rest[0]) < 2:
                raise
            advice = matlab_advice(name, first, last, rest[0])
            raise InvalidValueError(f"{error} {advice}") from None
        if not logarithmic and (doubt := doubt_about_axis(name, first, last, count, own)):
            # From this module, so that `main` shows it whatever the environment's filters are.
            warnings.warn(doubt, JaxbifWarning, stacklevel=1)
    if logarithmic and first * last <= 0:
        raise InvalidValueError(f"The logarithmic axis {name} cannot reach or cross 0.")
    return (np.geomspace if logarithmic else np.linspace)(first, last, count)


def read_ranges(known: Sequence[str], items: Sequence[str]) -> dict[str, tuple[float, float]]:
    """Read ranges such as `h=2:3`, and return their ends by name."""
    ranges = {}
    for name, text in named(items, known, "h=2:3").items():
        ends = text.split(":")
        if len(ends) != 2:
            hint = " It takes no count, and no step as in MATLAB." if len(ends) == 3 else ""
            raise InvalidValueError(f"Write a range as {name}=LOW:HIGH, not {name}={text}.{hint}")
        ranges[name] = (read_number(ends[0], name), read_number(ends[1], name))
    return ranges


def read_window(axes: Sequence[str], items: Sequence[str]) -> dict[str, list[float]]:
    """Read `h=2:4`, which crops an axis, and `h=3`, which fixes it."""
    window = {}
    for name, text in named(items, axes, "h=2:4").items():
        window[name] = [read_number(each, name) for each in text.split(":")]
        if len(window[name]) > 2:
            raise InvalidValueError(f"Write {name}=LOW:HIGH or {name}=VALUE, not {name}={text}.")
    return window


def read_shown(
    items: Sequence[str], states: Sequence[str], definitions: Sequence[str]
) -> list[str] | None:
    """Return the names in `--show N,I` as the model spells them, or None if there are none."""
    from jaxbif.notation import resolve_name

    known = [*states, *definitions]
    names = [resolve_name(name.strip(), known) for each in items for name in each.split(",")]
    for name in names:
        if name not in known:
            raise InvalidValueError(
                f"{unknown_name('state or definition', name, known)} A definition is followed "
                "only if it changes along an orbit, and the model's states are enough to give it."
            )
    return list(dict.fromkeys(names)) or None


def read_devices(text: str | None) -> str | int | list[int] | None:
    """Read `--devices` as a count, a list of indices or the name of a platform."""
    if text is None or text.isdecimal():
        return text and int(text)
    indices = [each.strip() for each in text.split(",") if each.strip()]
    return list(map(int, indices)) if all(map(str.isdecimal, indices)) else text


def check_output(path: str, suffixes: Iterable[str]) -> None:
    """Refuse, before any work, a file that could not be written after it."""
    target, allowed = local_path(path), sorted(suffixes)
    if target.suffix.lower() not in allowed:
        raise InvalidValueError(f"{path} must end in one of {', '.join(allowed)}.")
    if target.is_dir():
        raise InvalidValueError(f"{path} is a folder. Choose another path.")
    target.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(target.parent, os.W_OK):
        raise InvalidValueError(f"The folder of {path} cannot be written to.")
    check_replaceable(target)


@contextlib.contextmanager
def saving() -> Iterator[None]:
    """If a file cannot be replaced, let the command write its others before it fails."""
    try:
        yield
    except NotReplacedError as error:
        click.echo(f"Error: {error}", err=True)
        click.get_current_context().meta["exit_code"] = 1


PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps", ".tif", ".tiff", ".webp")
_SCREEN_DPI, _FRAME_DPI = 150, 100


def prepare_picture(
    path: str | None, width: str | None = None, suffixes: Sequence[str] = PICTURES
) -> None:
    """Check that any picture can be written, and make matplotlib draw without a display.

    With a `width`, from `--width`, the rest of the command draws at the size for a journal.
    """
    if not path:
        if width:
            raise InvalidValueError("--width sizes what --plot draws. Add --plot picture.pdf.")
        return
    check_output(path, suffixes)
    import matplotlib

    matplotlib.use("agg")
    if width is not None:
        from jaxbif.plot.sizes import printed

        click.get_current_context().with_resource(printed(width.removesuffix("mm")))


def save_picture(
    axes: "Axes | Sequence[Axes] | np.ndarray", path: str, dpi: int | None = None
) -> None:
    """Write the figure that holds these axes to `path`, and close it."""
    import numpy as np
    from matplotlib import pyplot

    from jaxbif.plot.sizes import printed_width

    figure = np.array(axes, object).flat[0].figure.figure
    # In print, matplotlib's own setting holds the resolution.
    dpi = dpi or (None if printed_width() else _SCREEN_DPI)
    with saving():
        with replacing(target := local_path(path)) as draft, draft.open("wb") as file:
            figure.savefig(file, format=target.suffix[1:].lower(), dpi=dpi)
        click.echo(f"Wrote {path}")
    pyplot.close(figure)


def save_animation(animation: "Animation", path: str, dpi: int | None, fps: float) -> None:
    """Write an animation to `path` as a GIF."""
    from matplotlib import pyplot
    from matplotlib.animation import PillowWriter

    with saving(), tempfile.TemporaryDirectory() as folder:
        # Pillow takes the format from the file's name, which a draft does not keep.
        animation.save(gif := Path(folder, "frames.gif"), PillowWriter(fps), dpi=dpi or _FRAME_DPI)  # type: ignore[arg-type]
        with replacing(local_path(path)) as draft:
            shutil.copyfile(gif, draft)
        click.echo(f"Wrote {path}")
    pyplot.close()
