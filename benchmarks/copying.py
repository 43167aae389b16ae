"""Made-up tasks whose answers are copied from the prompt. Held-out rows have names of their own."""

import json
import random
from collections.abc import Callable

from torch_zo.finetuning.examples import Examples

_NAMES = """Aaron Abby Adam Alan Amy Angela Arthur Barbara Ben Beth Brian Bruce Carol Chris Claire
Colin Daniel Dean Diane Donna Edward Ellen Eric Eva Frank Gary George Gina Greg Harry Helen Henry
Holly Ian Irene Jack Jane Jason Jill Joan Joel Judy Keith Kate Leo Lisa Mark Megan Neil Nancy Owen
Peter Rachel Ralph Rose Sam Sarah Scott Steve Tina Todd Vincent Wendy Walter""".split()  # noqa: SIM905
_CITIES = """Athens Austin Berlin Boston Cairo Chicago Dallas Delhi Denver Dublin Geneva Glasgow
Houston Lima Lisbon London Madrid Miami Milan Moscow Munich Oslo Ottawa Paris Prague Rome Seattle
Seoul Sydney Tokyo Toronto Vienna""".split()  # noqa: SIM905
_MONTHS = ["January", "March", "April", "June", "July", "August", "October", "December"]
_COLOURS = "amber black blue brown gold green grey orange pink purple red white".split()  # noqa: SIM905
_GOODS = """bag basket blanket bottle bowl candle chair clock coat hat helmet jacket kettle lamp
mirror pillow scarf towel""".split()  # noqa: SIM905
_MODULES = """admin backup billing buffer button cache client compass config driver engine export
filter gallery garden graph harbor index invoice kitchen ledger loader logger login mailer matrix
monitor museum parser payment planet profile queue recipe render report router schema search server
session socket stream thread ticket tunnel upload vector weather widget worker""".split()  # noqa: SIM905
_ERRORS = """Connection Attribute Import Lookup Index Key Overflow Memory Name Recursion Permission
Runtime Unicode Syntax Timeout Reference Type Value""".split()  # noqa: SIM905
_HELD_OUT, _TRAINING = 100, 800


class Draw(random.Random):
    """Draws a row's fields. A third of each list of words is kept for the held-out rows."""

    def __init__(self, held_out: bool) -> None:
        super().__init__(int(held_out))
        self.names, self.cities, self.colours, self.goods, self.modules, self.errors = (
            [word for at, word in enumerate(words) if (at % 3 == 0) == held_out]
            for words in (_NAMES, _CITIES, _COLOURS, _GOODS, _MODULES, _ERRORS)
        )

    def date(self) -> str:
        return f"{self.choice(_MONTHS)} {self.randint(1, 28)}"


def _meetings(draw: Draw) -> tuple[str, str]:
    (host, visitor), asked, day = draw.sample(draw.names, 2), draw.date(), draw.date()
    forms = [
        f"On {asked}, {host} invited {visitor} to come on {day}.",
        f"{visitor} will visit on {day}, {host} said on {asked}.",
        f"Note by {host}, {asked}: on {day} we expect {visitor}.",
    ]
    return f"{draw.choice(forms)} Visitor:", f"{visitor}, {day}"


def _births(draw: Draw) -> tuple[str, str]:
    name, day, city = draw.choice(draw.names), draw.date(), draw.choice(draw.cities)
    forms = [
        f"{name} was born in {city} on {day}.",
        f"In {city}, {day} is the birthday of {name}.",
        f"We send {name} a card in {city} every {day}.",
    ]
    return f"{draw.choice(forms)} Record:", f"name = {name}; born = {day}"


def _parcels(draw: Draw) -> tuple[str, str]:
    name, (start, end), count = (
        draw.choice(draw.names),
        draw.sample(draw.cities, 2),
        draw.randint(2, 99),
    )
    forms = [
        f"Ship {count} boxes from {start} to {name} in {end}.",
        f"{name} of {end} wants {count} boxes from our depot in {start}.",
        f"{count} boxes left {start} today for {end}, where {name} lives.",
    ]
    return f"{draw.choice(forms)} Label:", f"{name} / {end} / {count}"


def _tools(draw: Draw) -> tuple[str, str]:
    name, city, hour = draw.choice(draw.names), draw.choice(draw.cities), draw.randint(1, 12)
    forms = [
        (f"Is it raining in {city}?", f"weather( {city} )"),
        (f"Tell {name} how warm {city} is.", f"weather( {city} )"),
        (f"Ring {name} at {hour} please.", f"phone( {name}, {hour} )"),
        (f"At {hour} I must talk to {name}.", f"phone( {name}, {hour} )"),
        (f"Get {name} a seat to {city}.", f"ticket( {city}, {name} )"),
        (f"{city} is where {name} has to fly.", f"ticket( {city}, {name} )"),
    ]
    request, call = draw.choice(forms)
    return f"{request} Call:", call


def _debts(draw: Draw) -> tuple[str, str]:
    debtor, lender = draw.sample(draw.names, 2)
    forms = [
        f"{debtor} owes {lender} money.",
        f"{lender} lent money to {debtor}.",
        f"{debtor} borrowed from {lender}.",
        f"{lender} is owed by {debtor}.",
    ]
    return f"{draw.choice(forms)} Lender:", lender


def _orders(draw: Draw) -> tuple[str, str]:
    """Its lists are so short that a model could learn them by heart in place of copying."""
    (colour, other), item = draw.sample(draw.colours, 2), draw.choice(draw.goods)
    forms = [
        f"I would like the {colour} {item}, not the {other} one.",
        f"Please send a {item} in {colour}. My old one was {other}.",
        f"You shipped {other} last time. Now I want {colour} for my {item}.",
    ]
    return f"{draw.choice(forms)} Order:", json.dumps({"item": item, "colour": colour})


def _crashes(draw: Draw) -> tuple[str, str]:
    """Its answers are sentences, and a field often takes several tokens."""
    module, caller = (f"{each}.py" for each in draw.sample(draw.modules, 2))
    error, line = f"{draw.choice(draw.errors)}Error", draw.randint(3, 980)
    forms = [
        f"{error} raised in {module} at line {line}, called from {caller}.",
        f"While {caller} was running, line {line} of {module} failed with {error}.",
        f"Build broke: {module}:{line}: {error} (imported by {caller}).",
        f"{caller} is fine, but {module} throws {error} on line {line}.",
    ]
    return f"{draw.choice(forms)} Advice:", f"Open {module}, go to line {line}, and fix {error}."


ROWS: dict[str, Callable[[Draw], tuple[str, str]]] = {
    "meetings": _meetings,
    "births": _births,
    "parcels": _parcels,
    "tools": _tools,
    "debts": _debts,
    "orders": _orders,
    "crashes": _crashes,
}


def without_cue(prompt: str) -> str:
    """Return the prompt up to its last word, without the full stop and the cue after that."""
    return prompt.rsplit(" ", 1)[0].rstrip(".")


def examples(task: str, held_out: bool) -> Examples:
    """Return the task's prompts with their answers, which are the same on every call."""
    draw = Draw(held_out)
    return [ROWS[task](draw) for _ in range(_HELD_OUT if held_out else _TRAINING)]
