"""Feeds an OpenDSS script to the engine one statement at a time, after `policy` has checked it.

The engine never opens a script itself. This module decodes the files and follows redirects, and so
it can name the line of any error.
"""

import math
import re
from contextlib import suppress
from io import BytesIO
from pathlib import Path

from gridmend.formats.opendss import policy
from gridmend.formats.opendss.engine import Engine, UnsettledError
from gridmend.formats.opendss.paths import find, find_file
from gridmend.formats.opendss.syntax import Parameter, expand, join, split, statements
from gridmend_contracts import InputError
from gridmend_contracts.files import MAX_FILE_BYTES, read_stream, read_text

_MAX_DEPTH = 32
_MAX_READS_OF_A_FILE = 100
_BYTES_A_STRAY_NUL = 20
_UNRATED = ("line", "linecode", "reactor")
_VARIABLE = re.compile(r"@\w+")


class _LocatedError(InputError):
    """An error whose message already names its file and line."""


class Script:
    """Runs a script in an engine, and records the facts that the engine does not keep."""

    def __init__(self, path: Path) -> None:
        self.path, self.engine = path, Engine()
        self.notes: list[str] = []
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.positions: dict[str, str] = {}  # The last `state` or `action` of each SwtControl.
        self.options: set[str] = set()  # The names of the options that the script has set.
        self._folder = path.parent
        self._variables: dict[str, str] = {}
        self._reading: list[Path] = []
        self._reads: dict[Path, int] = {}

    def read(self, path: Path) -> None:
        real = path.resolve()
        self._reads[real] = self._reads.get(real, 0) + 1
        if real in self._reading:
            raise InputError(f"{path.name} redirects to itself, without end")
        if len(self._reading) >= _MAX_DEPTH:
            raise InputError(f"redirects are nested more than {_MAX_DEPTH} deep")
        if self._reads[real] > _MAX_READS_OF_A_FILE:
            raise InputError(f"{path.name} is read more than {_MAX_READS_OF_A_FILE} times")
        self._reading.append(real)
        self._folder = path.parent
        for number, line in statements(_read_script(path)):
            try:
                self._follow(line)
            except _LocatedError:
                raise
            except InputError as error:
                raise _LocatedError(f"{path}: line {number}: {error}") from None
        self._reading.pop()

    def _follow(self, line: str) -> None:
        """Carries out one line of a script."""
        if not (parameters := split(line)):
            return
        first = parameters[0]
        command = None if first.name else expand(first.value.lower(), self.engine.commands)
        if command == "var":
            self._variables |= {p.name: self._with_variables(p).text for p in parameters if p.name}
            return
        rest = [self._with_variables(parameter) for parameter in parameters[1:]]
        if first.name:
            target, _, name = first.name.rpartition(".")
            rest.insert(0, Parameter(name, self._with_variables(first).text))
            self._edit("edit" if target else "~", target, rest)
        elif command is None:
            raise InputError(f"OpenDSS has no command {first.value[:60]!r}")
        else:
            self._command(command, rest)

    def _command(self, command: str, rest: list[Parameter]) -> None:
        argument = rest[0].value if rest else ""
        if command in ("new", "edit", "batchedit"):
            if not argument or (rest[0].name and not "object".startswith(rest[0].name)):
                raise InputError(f"{command} needs an element, as CLASS.NAME")
            self._edit(command, argument, rest[1:])
        elif command in ("more", "m", "~"):
            self._edit("~", "", rest)
        elif command in ("redirect", "compile"):
            folder = self._folder
            self.read(find_file(folder, argument, ".dss"))
            if command == "redirect":
                self._folder = folder
        elif command in ("set", "solve", "solveall"):
            self._set(rest)
            if command != "set":
                # `extract` solves once more, and adds a note if the controls still do not settle.
                with suppress(UnsettledError):
                    self.engine.run("solve")
        elif command in ("clear", "clearall"):
            self.engine.run("clear")
            self.positions.clear()
            self.options.clear()
        elif command == "reset" and argument.lower()[:1] in ("", "c"):
            self.engine.run("reset controls")  # Resetting meters would open their files.
        elif command == "cd":
            self._enter(argument)
        elif command in ("buscoords", "latlongcoords"):
            self._place_buses(argument, swap=command == "latlongcoords")
        elif command in policy.COMMANDS:
            self.engine.run(f"{command} {join(rest)}")
        elif command in policy.SKIPPED_COMMANDS:
            self.notes.append(f"the command {command!r} is not followed")

    def _edit(self, command: str, target: str, parameters: list[Parameter]) -> None:
        """Creates or edits an element, and leaves out the properties that are unsafe."""
        engine = self.engine
        kind, dot, name = target.lower().partition(".")
        if not dot:
            active = engine.dss.ActiveClass.ActiveClassName if engine.dss.NumCircuits else ""
            kind, name = (active or "").lower(), kind
        if (properties := engine.properties.get(kind)) is None:
            raise InputError(f"OpenDSS has no class {kind!r}" if dot else "no element is active")
        if '"' in name:
            raise InputError(f"the name {name!r} holds a quotation mark")
        head = "~" if command == "~" else f'{command} "{kind}.{name}"'
        if command == "new" and kind in _UNRATED:
            # Start from zero, so that an unset rating reads as 0 and not as OpenDSS's default of
            # 400 A or 600 A.
            engine.run(f"{head} normamps=0 emergamps=0")
            head = "~"
        named = list(policy.named(parameters, properties))
        for parameter in named:
            policy.check_size(parameter)
        if not policy.RISKY.isdisjoint(properties):
            parameters = named
            if any(policy.loads_code(parameter) for parameter in parameters):
                name = name or engine.circuit.ActiveDSSElement.Name.partition(".")[2]
                self.notes.append(f"{kind}.{name}: its user-written model is not loaded")
            parameters = [p for p in parameters if policy.harmless(kind, p)]
        engine.run(f"{head} {join(policy.located(p, self._folder) for p in parameters)}")
        for parameter in parameters if kind == "swtcontrol" else ():
            if parameter.name in ("state", "action"):
                self.positions[engine.circuit.ActiveDSSElement.Name.lower()] = parameter.value

    def _set(self, parameters: list[Parameter]) -> None:
        for option in policy.named(parameters, self.engine.options):
            assumed = policy.SKIPPED_OPTIONS.get(option.name, "")
            if option.name == "datapath":
                self._enter(option.value)
            elif option.name in policy.OPTIONS:
                self.engine.run(f"set {policy.located(option, self._folder)}")
                self.options.add(option.name)
            elif option.name not in self.engine.options:
                raise InputError(f"OpenDSS has no option {option.name!r}")
            elif not option.value.lower().startswith(assumed):
                self.notes.append(f"the option {option} is not followed: this is one snapshot")

    def _enter(self, name: str) -> None:
        # A missing folder is ignored. It is usually a report folder on the author's machine.
        self._folder = find(self._folder, name) or self._folder

    def _with_variables(self, parameter: Parameter) -> Parameter:
        """Replaces each `@name` in a parameter with the value of that script variable."""
        if "@" not in parameter.text:
            return parameter
        text = _VARIABLE.sub(lambda m: self._variables.get(m[0].lower(), m[0]), parameter.text)
        if len(text) > 100 * len(parameter.text) + 10_000 or len(split(text)) != 1:
            raise InputError(f"{parameter.text[:60]} does not stand for one value")
        return parameter._replace(text=text)

    def _place_buses(self, name: str, swap: bool) -> None:
        """Reads bus coordinates from a file. `swap` is for files that give latitude first."""
        try:
            text = read_text(find_file(self._folder, name))
        except InputError:
            self.notes.append(f"the coordinates in {name!r} cannot be read")
            return
        for _, line in statements(text):
            with suppress(ValueError):  # A heading or a comment.
                bus, x, y = (parameter.value for parameter in split(line)[:3])
                xy = (float(y), float(x)) if swap else (float(x), float(y))
                if math.isfinite(sum(xy)):
                    self.coordinates[bus.lower()] = xy


def _read_script(path: Path) -> str:
    """Returns the text of a script file, with stray NUL bytes turned into spaces.

    Exporters and crashed editors leave such bytes, and OpenDSS reads past them.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    text = data.rstrip(b"\0")
    # A file with many NUL bytes is UTF-16 or binary, and is left for the decoder to judge.
    if text.count(0) <= len(text) // _BYTES_A_STRAY_NUL:
        data = data.replace(b"\0", b" ")
    return read_stream(BytesIO(data), str(path))


def run_script(path: Path) -> Script:
    script = Script(path)
    script.read(path)
    if not script.engine.dss.NumCircuits:
        raise InputError(f"{path}: it defines no circuit; give the master file")
    return script
