"""The LaTeX commands that a formula may use, by the plain spelling of each."""

import re

from jaxbif.formulas.names import GREEK

LETTERS = {
    **{word: word for word in GREEK},
    **{f"var{word}": word for word in ("epsilon", "theta", "kappa", "rho", "sigma", "phi")},
    "ell": "l",
}
ACCENTS = {
    **{word: word for word in ("bar", "hat", "tilde", "dot")},
    **{"overline": "bar", "widehat": "hat", "widetilde": "tilde"},
}
FONT = r"\\(?:math(?:rm|it|bf|sf|cal)|text(?:rm|it|normal)?|operatorname|mbox|boldsymbol)"
_SYMBOLS = {
    "*": "cdot times ast",
    "/": "div",
    "<": "lt",
    ">": "gt",
    "<=": "le leq leqslant",
    ">=": "ge geq geqslant",
    "!=": "ne neq",
    "and": "land wedge",
    "or": "lor vee",
    "not": "lnot neg",
    "mod": "bmod mod pmod",
    "frac": "frac dfrac tfrac cfrac",
    "√": "sqrt",
    "{": "{ lbrace",
    "}": "} rbrace",
    "[": "lbrack",
    "]": "rbrack",
    "|": "vert",
    "|(": "lvert",
    ")|": "rvert",
    "⌊": "lfloor",
    "⌋": "rfloor",
    "⌈": "lceil",
    "⌉": "rceil",
    "row": "\\ cr",
}
SYMBOLS = {command: symbol for symbol, commands in _SYMBOLS.items() for command in commands.split()}
COMMAND = re.compile(r"\\([A-Za-z]+|[{}\\])")
_SIZE = r"\\[bB]igg?"
# Symbols of several commands. The first that matches counts.
PHRASES = {
    "cases": re.compile(r"\\begin\{d?cases\}|\\left\s*\\\{\s*\\begin\{array\}\s*\{[lcr ]*\}"),
    "end of cases": re.compile(r"\\end\{d?cases\}|\\end\{array\}\s*\\right\s*(?:\.|\\\})"),
    "|(": re.compile(rf"(?:\\left|{_SIZE}l)\s*(?:\||\\vert(?![a-z]))"),
    ")|": re.compile(rf"(?:\\right|{_SIZE}r)\s*(?:\||\\vert(?![a-z]))"),
    "row": re.compile(r"\\\\\[[\d.]+(?:pt|ex|em|mm)\]"),
}
# What only changes the look: spaces, sizes of brackets, the ends of math mode, labels.
LAYOUT = re.compile(
    rf"\$|\\[,;:!\s()\]]|\\\[(?!\w+\])|\\(?:label|tag|hspace)\*?\{{[^{{}}]*\}}"
    rf"|(?:\\(?:left|right|q?quad|hfill|[a-z]+style|nonumber|notag)|{_SIZE}[lr]?)(?![A-Za-z])"
)
_ENVIRONMENT = r"\{(?:align(?:ed)?|eqnarray|equation|gather(?:ed)?|split|d?cases|array)\*?\}"
# What comes before, between and after the equations of a system.
AROUND_EQUATIONS = (
    rf"(?:(?:[${{]|\\\(|\\[a-z]+style)\s*){{0,4}}"
    rf"(?:\\begin{_ENVIRONMENT}(?:\s*\{{(?:[lcr *@]|\{{\w*\}})*\}})?|\\left\s*\\\{{)"
    rf"|(?:\\end{_ENVIRONMENT}|\\right\s*(?:\.|\\\}}))(?:[\s}}$.,]|\\\))*"
    r"|&(?=\s*\\(?:\\|end))|\\\\(?:\[[\d.]+[a-z]{2}\])?|\\(?:label|tag)\*?\{[^{}\n]*\}"
)
# A row's end counts here only if the system goes on, or ends, on the same line.
END_OF_EQUATION = re.compile(
    rf"(?:&\s*)?(?:\\\\(?=[^\n#]{{0,200}}?(?:=|\\end\{{))|\\end{_ENVIRONMENT})"
)
# The commands that begin like one of TOML's escapes. It would read the \n of \nu as a line break.
LIKE_AN_ESCAPE = re.compile(
    r"(?<!\\)\\(?:(?:beta|bar|begin|bigg?[lr]?|bmod|boldsymbol|frac|neq|nonumber|notag|nu|rbrace"
    r"|rbrack|rceil|rho|right|rvert|tanh?|tau|tfrac|theta|tilde|times)(?![a-z])"
    r"|(?:tag|text[a-z]*)\{|rfloor(?![a-z(\[])|(?:ne|neg|rm) +[\w\\])"
)
