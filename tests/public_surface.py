"""What programs may rely on, as lines of text."""

import inspect
from dataclasses import fields

import typer

import smgrid
from smgrid.cli.app import app
from smgrid.methods.gapfill.gapfill import METHODS
from smgrid.methods.gapfill.inputs import Options
from smgrid.methods.validation.pairs import Thresholds


def names(module):
    for name in sorted(module.__all__):
        value, whole = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from names(value)
        elif inspect.isclass(value):
            yield f"class {whole}({', '.join(base.__name__ for base in value.__bases__)})"
        elif callable(value):
            arguments = inspect.signature(value).parameters.values()
            bare = [each.replace(annotation=each.empty) for each in arguments]
            yield f"{whole}{inspect.Signature(bare)}"
        else:
            yield f"{whole}: {type(value).__name__}"


def commands(command, name="smgrid"):
    yield " ".join([name, *map(_usage, command.params)])
    for word, inner in sorted(getattr(command, "commands", {}).items()):
        yield from commands(inner, f"{name} {word}")


def _usage(parameter):
    many = "..." * (parameter.multiple or parameter.nargs != 1)
    if parameter.param_type_name == "argument":
        return parameter.name.upper() + many
    text = "|".join(parameter.opts)
    if not parameter.is_flag:
        text += f"={'VALUE' if parameter.default is None else parameter.default}{many}"
    return text if parameter.required else f"[{text}]"


def choices():
    yield f"gapfill methods: {' '.join(METHODS)}"
    for options in (Options, Thresholds):
        defaults = (f"{each.name}={each.default}" for each in fields(options))
        yield f"{options.owner} options: {' '.join(defaults)}"


def results(cube):
    """Each result's variables, from a lazy cube so that little is computed."""
    daily = smgrid.sm2rain.daily(cube, "linear")
    parameters = smgrid.sm2rain.calibrate(daily)
    moisture = cube["soil_moisture"]
    three = moisture.expand_dims(product=list("abc"))
    made = {f"gapfill {method}": smgrid.gapfill(cube, method) for method in METHODS} | {
        "crossvalidate": smgrid.crossvalidate(cube, ["linear"]),
        "metrics": smgrid.metrics(moisture, moisture),
        "sm2rain.calibrate": parameters,
        "sm2rain.estimate": smgrid.sm2rain.estimate(daily, parameters),
        "three_cornered_hat": smgrid.three_cornered_hat(three),
        "triple_collocation": smgrid.triple_collocation(three),
    }
    for name, result in made.items():
        yield f"{name} gives: {' '.join(sorted(result.data_vars))}"
    for name in ("gapfill pqf", "sm2rain.calibrate", "three_cornered_hat"):
        for variable, array in sorted(made[name].data_vars.items()):
            if "flag_meanings" in array.attrs:
                numbers = array.attrs.get("flag_masks", array.attrs.get("flag_values"))
                pairs = zip(array.flag_meanings.split(), numbers, strict=True)
                yield f"{name} {variable}: {' '.join(f'{word}={n}' for word, n in pairs)}"


def lines(cube):
    return [*names(smgrid), *commands(typer.main.get_command(app)), *choices(), *results(cube)]
