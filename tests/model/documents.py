"""Made-up documents of five sentences, of which one holds a phone number."""

import random
from dataclasses import dataclass

NAMES = ["Lorem", "Ipsum", "Dummy", "Sample", "Placeholder", "Filler"]
TRADES = ["Bakery", "Cycles", "Books", "Florist", "Boots", "Garage"]
OPENINGS = ["{} opens at six.", "{} is by the station.", "{} is a family firm."]
WITH_PHONE = ["Call {} to order.", "Its phone is {}.", "Ring {} for a quote.", "The desk is on {}."]
FILLERS = [
    "Dogs are welcome.",
    "Parking is free.",
    "It is closed on Mondays.",
    "Cards are accepted.",
    "The door is green.",
    "It has 12 staff.",
    "It was founded in 1987.",
    "Delivery takes a week.",
    "Call ahead for large orders.",
]


@dataclass
class Document:
    sentences: list[str]
    planted: str
    phone: str


def document(seed: int) -> Document:
    chance = random.Random(seed)
    # 555-0199 belongs to the prompt's example.
    phone = f"555-01{chance.randrange(99):02}"
    planted = chance.choice(WITH_PHONE).format(phone)
    opening = chance.choice(OPENINGS).format(f"{chance.choice(NAMES)} {chance.choice(TRADES)}")
    sentences = [opening, *chance.sample(FILLERS, 3)]
    sentences.insert(chance.randrange(5), planted)
    return Document(sentences, planted, phone)
