"""Interprets the statements of a case file, to find the final values in its `mpc` struct."""

import re

from gridmend.formats.matpower import matrix
from gridmend.formats.matpower.columns import INDEX_FUNCTIONS
from gridmend.formats.matpower.expressions import Evaluator, Value, numeric
from gridmend.formats.matpower.limits import CaseError
from gridmend.formats.matpower.scanner import Scanner, Token

_VERSION = 2
_BLOCK_STARTS = ("if", "for", "parfor", "while", "switch", "try")
_BLOCK_ENDS = ("end", "endif", "endfor", "endwhile", "endswitch", "endfunction")


def case_fields(text: str) -> dict[str, Value]:
    """Returns the fields of the case's struct by name, as they are after the last statement."""
    scanner = Scanner(text)
    evaluator = Evaluator(scanner)
    _skip_separators(scanner)
    outputs = _header(scanner) if scanner.accept("function") else []
    _body(scanner, evaluator)
    variables = evaluator.variables
    structs = outputs or [name.removesuffix(".bus") for name in variables if name.endswith(".bus")]
    if len(outputs) > 1 or not structs:
        return variables  # Version 1 of the format has a variable for each table.
    if len(structs) > 1:
        raise CaseError(None, f"holds more than one case: {structs[0]} and {structs[1]}")
    prefix = f"{structs[0]}."
    return {
        name.removeprefix(prefix): value
        for name, value in variables.items()
        if name.startswith(prefix)
    }


def _header(scanner: Scanner) -> list[str]:
    """Reads the rest of `function OUTPUTS = NAME`, and returns the names of the outputs."""
    outputs = _names(scanner) if scanner.accept("[") else [scanner.take().text]
    scanner.expect("=")
    while scanner.token.kind not in ("newline", "eof") and scanner.token.text != ";":
        scanner.take()
    return outputs


def _body(scanner: Scanner, evaluator: Evaluator) -> None:
    open_ifs: list[Token] = []
    while _skip_separators(scanner):
        first = scanner.take()
        if first.text == "return":
            return
        if first.text == "if":
            condition = numeric(evaluator.expression(), first.line)
            _end_of_statement(scanner)
            if matrix.scalar(condition, first.line):
                open_ifs.append(first)
            else:
                _skip_block(scanner, first)
        elif first.text not in _BLOCK_ENDS:
            _statement(scanner, evaluator, first)
            _end_of_statement(scanner)
        elif open_ifs:
            open_ifs.pop()
        elif _skip_separators(scanner):
            raise scanner.unexpected(f"nothing after the {first} on line {first.line}")
    if open_ifs:
        raise CaseError(open_ifs[-1].line, "this 'if' has no 'end'")


def _statement(scanner: Scanner, evaluator: Evaluator, first: Token) -> None:
    variables, line = evaluator.variables, first.line
    if first.text == "[":
        variables.update(_index_names(scanner, line))
    elif first.text == "define_constants":
        for results in INDEX_FUNCTIONS.values():
            variables.update({name: matrix.from_values(n, line) for name, n in results.items()})
    elif first.kind == "name" and scanner.accept("="):
        if first.text.endswith(".version"):
            _check_version(scanner.token)
        variables[first.text] = evaluator.expression()
    elif first.text in variables and scanner.token.text == "(":
        target = numeric(evaluator.variable(first), line)
        rows, columns = evaluator.subscripts(target)
        scanner.expect("=")
        new = numeric(evaluator.expression(), line)
        variables[first.text] = matrix.replaced(target, rows, columns, new, line)
    else:
        raise CaseError(line, f"cannot follow a statement that starts with {first}")


def _check_version(value: Token) -> None:
    if re.fullmatch(r"[0-9]{1,9}", version := value.text.strip("'\"")) and int(version) > _VERSION:
        raise CaseError(
            value.line, f"the case is version {version}, and this gridmend reads up to {_VERSION}"
        )


def _index_names(scanner: Scanner, line: int) -> dict[str, Value]:
    """Reads a statement like `[PQ, PV, ...] = idx_bus`, and returns the variables that it sets."""
    names = _names(scanner)
    scanner.expect("=")
    function = scanner.take()
    if function.text not in INDEX_FUNCTIONS:
        raise CaseError(function.line, f"cannot follow a call to {function}")
    if scanner.accept("("):
        scanner.expect(")")
    numbers = INDEX_FUNCTIONS[function.text].values()
    if len(names) > len(numbers):
        raise CaseError(line, f"{function.text} gives only {len(numbers)} values")
    return {name: matrix.from_values(n, line) for name, n in zip(names, numbers, strict=False)}


def _names(scanner: Scanner) -> list[str]:
    names = []
    while not scanner.accept("]"):
        if scanner.token.kind != "name" and scanner.token.text != "~":
            raise scanner.unexpected("a name")
        names.append(scanner.take().text)
        scanner.accept(",")
    return names


def _skip_block(scanner: Scanner, opening: Token) -> None:
    """Skips the body of an `if` whose condition is false. The body may hold any statement."""
    blocks, brackets = 1, 0
    while blocks:
        token = scanner.take()
        if token.kind == "eof":
            raise CaseError(opening.line, "this 'if' has no 'end'")
        if blocks == 1 and token.text in ("else", "elseif"):
            raise CaseError(token.line, f"cannot follow a statement that starts with {token}")
        # Inside brackets, `end` is a subscript.
        brackets += (token.text in ("(", "[", "{")) - (token.text in (")", "]", "}"))
        if not brackets:
            blocks += (token.text in _BLOCK_STARTS) - (token.text in _BLOCK_ENDS)


def _at_separator(scanner: Scanner) -> bool:
    return scanner.token.kind == "newline" or scanner.token.text in (";", ",")


def _skip_separators(scanner: Scanner) -> bool:
    """Moves to the next statement, and says whether there is one."""
    while _at_separator(scanner):
        scanner.take()
    return scanner.token.kind != "eof"


def _end_of_statement(scanner: Scanner) -> None:
    if not _at_separator(scanner) and scanner.token.kind != "eof":
        raise scanner.unexpected("the end of the statement")
