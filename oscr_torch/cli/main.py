"""`oscr COMMAND key=value ...`. Help and mistyped keys are answered before anything heavy is imported."""

import sys
from functools import partial

from oscr_torch.cli.keys import Keys
from oscr_torch.errors import OscrError, suggestion
from oscr_torch.presets import CONF

COMMANDS = {
    "simulate": "simulate data sets, fit models to them, and report bias and coverage",
    "prepare": "turn tracks, sightings, receiver exports and map layers into a study folder",
    "fit": "fit one model to a study folder, and write its report",
    "compare": "rank models by AIC, and average their sizes",
    "check": "test a fit by parametric bootstrap, and against wider buffers and finer cells",
    "design": "find the cheapest mix of tags and trips for a target precision, or where and when to search",
    "classic": "estimate by the classic non-spatial methods, and test closure",
    "demography": "scale an estimate up to all ages",
    "export": "write a study as the text files that secr reads",
    "example": "copy out the raw files of a simulated season, to try prepare on",
}


def _usage() -> str:
    commands = "\n".join(f"  {name:<12}{purpose}" for name, purpose in COMMANDS.items())
    return (
        f"usage: oscr COMMAND [-m] key=value ...\n\n{commands}\n\n"
        "oscr COMMAND --help lists its keys. With -m, key=a,b,c runs each value in turn."
    )


def _dispatch(words: list[str]) -> None:
    if not words or words[0] in ("-h", "--help", "help"):
        print(_usage())
        return
    if words[0] == "--version":
        from importlib.metadata import version

        print(f"oscr-torch {version('oscr-torch')}")
        return
    command, *words = words
    if command not in COMMANDS:
        raise OscrError(f"{command} is not a command.{suggestion(command, COMMANDS)}\n\n{_usage()}")
    keys = Keys(command)
    if {"-h", "--help"} & set(words):
        print(f"oscr {command}: {COMMANDS[command]}\n\nKeys, with their defaults:\n{keys.help()}")
        return
    overrides, swept = keys.overrides(words)

    from oscr_torch.process_settings import tune_process

    tune_process()

    import hydra

    from oscr_torch.cli.task import register_parameters, run_task

    register_parameters()
    task = partial(run_task, command, swept, "out" in keys.given(words))
    task.__module__ = __name__
    sys.argv = [f"oscr {command}", *overrides]
    hydra.main(config_path=str(CONF), config_name=command, version_base="1.3")(task)()


def main() -> None:
    try:
        _dispatch(sys.argv[1:])
    except OscrError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except KeyboardInterrupt:
        print("\nStopped. Finished shards are kept: the same command, with the same out, resumes.", file=sys.stderr)
        sys.exit(130)
