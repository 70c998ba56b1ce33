"""Read a VNF's entry in a catalog, and make a command line of it."""

import configparser
import re
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path

from topologies.vnf.system import LaunchError

BUILT_IN = Path(__file__).with_name("catalog")
WIRED_MODES = ("bridge", "router", "tap")
"""The VNF knows nothing of the fabric, and the launcher wires it in from a second namespace."""
READINESS_KEYS = ("ready", "ready_timeout", "keeps_running")
KEYS = {
    "transparent": ("ruleset",),
    "routed": ("ruleset",),
    "process": ("command",),
    **dict.fromkeys(WIRED_MODES, ("command", "image", "engine", "options", *READINESS_KEYS)),
}
CHOICES = {"engine": ("podman", "docker"), "keeps_running": ("yes", "no")}
INDENT = "; if that line belongs to a command, indent it"

Entry = Mapping[str, str]


def names_in(catalog: Path) -> list[str]:
    return _read(catalog / "catalog.ini").sections()


def look_up(vnf: str, catalog: Path) -> Entry:
    index = catalog / "catalog.ini"
    entries = _read(index)
    if not entries.has_section(vnf):
        raise LaunchError(
            f"{index} has no VNF called {vnf}; it has {', '.join(entries.sections()) or 'none'}"
        )
    entry = {
        key: value.lower() if key in ("mode", *CHOICES) else value for key, value in entries[vnf].items()
    }
    if fault := _fault(entry):
        raise LaunchError(f"{index}: {vnf}: {fault}")
    for key in ("command", "ready"):
        if entry["mode"] in WIRED_MODES and entry.get(key):
            # To a shell, ` ; ` starts the next command. As a comment, it would lose a firewall its rules.
            entry[key] = _read(index, comments=()).get(vnf, key, fallback=entry[key]).strip()
    return entry


def _read(index: Path, comments: tuple[str, ...] = ("#", ";")) -> configparser.ConfigParser:
    entries = configparser.ConfigParser(interpolation=None, inline_comment_prefixes=comments)
    try:
        data = index.read_bytes()
        text = data.decode("utf-16" if data.startswith((b"\xff\xfe", b"\xfe\xff")) else "utf-8-sig")
        entries.read_string(re.sub(r"\r\n?", "\n", text).replace("\N{NO-BREAK SPACE}", " "), str(index))
    except UnicodeError as error:
        raise LaunchError(f"cannot read {index}: save it as UTF-8") from error
    except NotADirectoryError as error:
        raise LaunchError(f"{index.parent} is a file: name the folder that holds catalog.ini") from error
    except (OSError, configparser.Error) as error:
        hint = INDENT * (type(error) is configparser.ParsingError)
        raise LaunchError(f"cannot read {index}: {' '.join(str(error).split())}{hint}") from error
    return entries


def _fault(entry: Entry) -> str | None:
    if (mode := entry.get("mode", "")) not in KEYS:
        return f"mode must be one of {', '.join(KEYS)}, not {mode!r}"
    needed = "a command or an image" if mode in WIRED_MODES else f"a {KEYS[mode][0]}"
    if stray := sorted(entry.keys() - {"mode", *KEYS[mode]}):
        return f"a {mode} VNF takes {needed}, and no {stray[0]}" + INDENT * (" " in stray[0])
    if not any(map(entry.get, ("ruleset", "command", "image"))):
        return f"a {mode} VNF needs {needed}"
    for key in ("engine", "options"):
        if key in entry and not entry.get("image"):
            return f"{key} is only for a VNF with an image"
    if "ready" in entry and not entry["ready"].strip():
        return "ready needs a command that succeeds once the VNF is set up"
    if not re.fullmatch(r"[1-9][0-9]{0,3}", seconds := entry.get("ready_timeout", "1")):
        return f"ready_timeout must be a whole number of seconds from 1 to 9999, not {seconds!r}"
    for key, choices in CHOICES.items():
        if entry.get(key, choices[0]) not in choices:
            return f"{key} must be {' or '.join(choices)}, not {entry[key]!r}"
    return None


def process_command(template: str, variables: Mapping[str, str]) -> list[str]:
    """The command of a `process`, which no shell reads."""
    try:
        return [word.format(**{"python": sys.executable, **variables}) for word in split(template)]
    except KeyError as error:
        raise LaunchError(f"the command needs --set {error.args[0]}=VALUE") from error
    except (ValueError, IndexError, AttributeError) as error:
        raise LaunchError(f"cannot read the command {template!r}: {error}") from error


def split(text: str, comments: bool = False) -> list[str]:
    try:
        return shlex.split(text, comments)
    except ValueError as error:
        raise LaunchError(f"cannot read {text!r}: {error}") from error


def fill(template: str, variables: Mapping[str, str]) -> str:
    """Replace each `{name}` in shell text. Other braces, such as nft's and `${name}`, stay."""
    known = {"python": sys.executable, **variables}

    def value(found: re.Match[str]) -> str:
        if (name := found[1]) not in known:
            raise LaunchError(
                f"{found[0]} needs --set {name}=VALUE; if it is no variable, write {{ {name} }}"
            )
        return shlex.quote(known[name])

    return re.sub(r"(?<![$%])\{([A-Za-z]\w*)\}", value, template)
