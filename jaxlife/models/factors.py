"""One factor of a formula: a column's name, or Python code such as `log(volts)`. Reading it runs none of it."""

import ast
import copy
import dataclasses
import functools
import math
import re
import types
from collections.abc import Callable, Collection, Mapping
from typing import Any

CONTRASTS = frozenset({"Diff", "Helmert", "Poly", "Sum", "Treatment"})
_WORD = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|\w+""")
_ALIAS = re.compile(r"_name(\d+)_")
_BINARY = ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr, ast.BitXor
_COMPARISONS = ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE

State = dict[str, dict[str, Any]]  # by call, what a stateful transform took from the data


@dataclasses.dataclass(frozen=True, eq=False)
class Expression:
    """A syntax tree in which a name that Python would refuse or normalise, such as `Size (µm)`, has an alias.

    A name stands for a function where it is called and for a column elsewhere, so that one may be both.
    """

    tree: ast.expr
    spellings: tuple[str, ...]  # of each alias
    is_column: bool = False

    @classmethod
    def of_column(cls, name: str) -> "Expression":
        return cls(ast.Name("_name0_", ast.Load()), (f"`{name}`",), is_column=True)

    @classmethod
    def of_code(cls, code: str) -> "Expression":
        spellings: list[str] = []

        def alias(match: re.Match[str]) -> str:
            word = match[0]
            if word[0] in "'\"" or (word[0] != "`" and word.isascii() and not _ALIAS.fullmatch(word)):
                return word
            spellings.append(word)
            return f" _name{len(spellings) - 1}_ "

        return cls(ast.parse(_WORD.sub(alias, code).strip(), mode="eval").body, tuple(spellings))

    @functools.cached_property
    def text(self) -> str:
        """The expression as the names of coefficients have it."""
        if self.is_column and self.variables[0] not in ("1", "Intercept"):  # which name the intercept
            return self.variables[0]
        return _WORD.sub(lambda match: self._spelling(match[0]), ast.unparse(self.tree))

    @functools.cached_property
    def variables(self) -> tuple[str, ...]:
        names = (node for node in ast.walk(self.tree) if isinstance(node, ast.Name) and node not in self._functions)
        return tuple(dict.fromkeys(map(self._name, names)))

    @functools.cached_property
    def called(self) -> frozenset[str]:
        """The names of its functions and modules."""
        return frozenset(map(self._name, self._functions))

    @property
    def column(self) -> str | None:
        """The name of the column, if it is no more than one."""
        return self._name(self.tree) if isinstance(self.tree, ast.Name) else None

    def is_call_of(self, function: str) -> bool:
        return _is_call_of(self.tree, function)

    def calls_of(self, function: str) -> list["Expression"]:
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call) and _is_call_of(node, function))
        return [Expression(call, self.spellings) for call in calls]

    @property
    def arguments(self) -> list["Expression"]:
        """Those of a call, by position and then by keyword."""
        assert isinstance(self.tree, ast.Call)
        return [Expression(node, self.spellings) for node in (*self.tree.args, *(k.value for k in self.tree.keywords))]

    def is_arithmetic(self, elementwise: Collection[str], transforms: Collection[str]) -> bool:
        """Whether it is only arithmetic on columns and numbers, with calls of these functions.

        Text and lists may be options of a transform or be compared, but are no operands: `'a' * 10**12` is refused.
        """

        def is_number(node: ast.expr) -> bool:
            match node:
                case ast.Name() | ast.Constant(value=int() | float()):
                    return True
                case ast.BinOp(left, operator, right):
                    return isinstance(operator, _BINARY) and is_number(left) and is_number(right)
                case ast.UnaryOp(ast.UAdd() | ast.USub() | ast.Invert(), operand):
                    return is_number(operand)
                case ast.Compare(left, operators, others):
                    return all(isinstance(x, _COMPARISONS) for x in operators) and all(map(is_option, (left, *others)))
                case ast.Call(function, [data], []) if ast.unparse(function) in elementwise:
                    return is_number(data)
                case ast.Call(function, [data, *options], keywords) if ast.unparse(function) in transforms:
                    return is_number(data) and are_options(options, keywords)
            return False

        def is_option(node: ast.expr) -> bool:
            match node:
                case ast.Constant():
                    return True
                case ast.List(items) | ast.Tuple(items):
                    return all(map(is_option, items))
                case ast.Attribute(ast.Name("contr"), name):
                    return name.capitalize() in CONTRASTS
                case ast.Call(function, options, keywords) if _is_contrast(function):
                    return is_option(function) and are_options(options, keywords)
            return is_number(node)

        def are_options(options: list[ast.expr], keywords: list[ast.keyword]) -> bool:
            public = all(keyword.arg and not keyword.arg.startswith("_") for keyword in keywords)
            return public and all(map(is_option, (*options, *(keyword.value for keyword in keywords))))

        return is_number(self.tree)

    def evaluate(
        self, columns: Mapping[str, Any], functions: Mapping[str, Any], state: State, counts: object = None
    ) -> Any:
        """Run it. A stateful transform that is not yet in `state` adds what it finds in `counts` units of each row."""

        def call(text: str, function: Callable[..., Any], /, *arguments: object, **named: object) -> Any:
            if is_stateful(function):
                named |= {"_state": state.setdefault(text, {}), "_metadata": counts}
            return function(*arguments, **named)

        helpers = {"_column": columns.__getitem__, "_function": functions.__getitem__, "_call": call, "_power": _power}
        return eval(self._code, {"__builtins__": {}, **helpers})

    @functools.cached_property
    def _code(self) -> types.CodeType:
        """The expression with every name, call and power as a call of one of the helpers of `evaluate`."""

        def helper(name: str, *arguments: ast.expr, keywords: Collection[ast.keyword] = ()) -> ast.Call:
            return ast.Call(ast.Name(name, ast.Load()), list(arguments), list(keywords))

        def rewritten(old: Any) -> Any:
            if isinstance(old, list):
                return list(map(rewritten, old))
            if isinstance(old, ast.Name):
                return helper("_function" if old in self._functions else "_column", ast.Constant(self._name(old)))
            if not isinstance(old, ast.AST):
                return old
            new = copy.copy(old)
            for field, child in ast.iter_fields(old):
                setattr(new, field, rewritten(child))
            if isinstance(new, ast.Call) and isinstance(old, ast.Call):
                text = ast.Constant(Expression(old, self.spellings).text)
                return helper("_call", text, new.func, *new.args, keywords=new.keywords)
            if isinstance(new, ast.BinOp) and isinstance(new.op, ast.Pow):
                return helper("_power", new.left, new.right)
            return new

        return compile(ast.fix_missing_locations(ast.Expression(rewritten(self.tree))), "<formula>", "eval")

    @functools.cached_property
    def _functions(self) -> frozenset[ast.Name]:
        heads: list[ast.expr] = []
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Attribute):
                heads.append(node.value)
            if isinstance(node, ast.Call):
                heads.append(node.func)
            if isinstance(node, ast.Call) and _is_call_of(node, "C"):
                heads += filter(_is_contrast, (*node.args[1:], *(keyword.value for keyword in node.keywords)))
        return frozenset(node for node in heads if isinstance(node, ast.Name))

    def _spelling(self, word: str) -> str:
        return self.spellings[int(match[1])] if (match := _ALIAS.fullmatch(word)) else word

    def _name(self, node: ast.Name) -> str:
        return self._spelling(node.id).strip("`")


def is_stateful(function: object) -> bool:
    """Whether it has formulaic's mark of a transform that keeps what it first found in the data."""
    return hasattr(function, "__is_stateful_transform__")


def _is_call_of(node: ast.AST, function: str) -> bool:
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id == function


def _is_contrast(node: ast.expr) -> bool:
    return isinstance(node, ast.Attribute) or (isinstance(node, ast.Name) and node.id in CONTRASTS)


def _power(base: Any, exponent: Any) -> Any:
    if isinstance(base, int) and isinstance(exponent, int):
        math.pow(base, exponent)  # it raises an OverflowError where Python's integers would take hours, as for 9**9**9
    return base**exponent
