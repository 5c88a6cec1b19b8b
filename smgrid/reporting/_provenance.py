"""What the product was made from, and with which settings."""

from smgrid.cube._schema import recorded, source_of
from smgrid.reporting._cube import summary
from smgrid.reporting._page import Section, Table
from smgrid.reporting._subject import Subject

_DESCRIPTIVE = ("title", "source", "institution", "comment")
_INPUTS = ("stations", "cube", "rain", "model")


def provenance(subject: Subject) -> Section:
    product = subject.product
    cube = subject.settings.get("cube") if subject.cube is None else source_of(subject.cube)
    facts = [("Product", source_of(product)), ("Cube", str(cube))]
    facts += [
        (key.title(), str(product.attrs[key])) for key in _DESCRIPTIVE if key in product.attrs
    ]
    facts += summary(product)
    if quality := (recorded(product, "ingest") or {}).get("quality"):
        facts.append(("Quality", f"retrievals were screened by the rules of {quality!r}"))
    facts.append(("Made by", f"smgrid {product.attrs.get('smgrid_version', '')}"))
    facts.append(("Settings", _settings(subject.settings)))
    parts = [Table("The product", "", (), facts)]
    if subject.stations:
        validation = subject.stations.validation
        record = recorded(validation, "validate") or {}
        facts = [("Results", source_of(validation))]
        facts += [("Product", f"{n}: {path}") for n, path in record.get("products", {}).items()]
        facts += [(role.title(), record[role]) for role in _INPUTS if record.get(role)]
        facts.append(("Settings", _settings(record)))
        parts.append(Table("The validation", "", (), facts))
    return Section("Provenance", "What is needed to make this result again.", parts)


def _settings(record: dict) -> str:
    """As --option takes them."""
    numbers = {name: value for name, value in record.items() if type(value) in (int, float)}
    return ", ".join(f"{name}={value:.15g}" for name, value in numbers.items()) or "none"
