"""An API key and its secret, as their owner has pasted them. No message here shows any part of either."""

import base64
import contextlib
import json
import re
from collections.abc import Iterator
from typing import NamedTuple

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, load_der_private_key

from agent.config.characters import CURLY_QUOTES, odd_one, plain_character
from agent.config.trading import ExecutorSettings
from agent.core.errors import InputError
from agent.mqtt.settings import read_secret

PEM_LINE = 64
_SECRET_LENGTHS = {"kraken": 88, "binance": 64, "binanceus": 64}
_AROUND = f"\"'<>{CURLY_QUOTES} \n,;"
_PEM = r"(?s)-+ ?BEGIN ?([A-Z ]*?)KEY ?-+(.*?)(?:-+ ?END|$)"
_ITS_NAME = r'^(?:(?:export |set )?[A-Z][A-Z0-9]*_[A-Z0-9_]+ ?=(?=[^=])|(?:name|id|privateKey)" ?:)'  # before a value
_KEY_NAMES = r"organizations/.*|(account|master)-\w+"  # the forms that only a key has, and never a secret


class Credentials(NamedTuple):
    """A key and a secret in the form that ccxt signs with."""

    key: str
    secret: str
    doubt: str = ""  # what is unusual about them, to be said if the exchange refuses them


def read_credentials(exchange: str, settings: ExecutorSettings) -> Credentials:
    """Reads both from the environment or their files. Raises InputError for what cannot be a key of that exchange."""
    key_name, secret_name = settings.key_file or settings.key_env, settings.secret_file or settings.secret_env
    key = _unwrapped(read_secret(settings.key_env, settings.key_file) or "")
    secret = _unwrapped(read_secret(settings.secret_env, settings.secret_file) or "")
    key, secret = (
        _field(key, "name", "id") or key or _field(secret, "name", "id"),
        _field(secret, "privateKey") or secret or _field(key, "privateKey"),
    )
    if not (key and secret):
        raise InputError(
            f"no API key: set {settings.key_env} and {settings.secret_env}, or [executor] key_file and secret_file"
        )
    if key == secret:
        raise InputError(f"{key_name} and {secret_name} are the same. The exchange gives a key and a separate secret")
    if re.search(_PEM, key) or re.fullmatch(_KEY_NAMES, secret) or (len(key), len(secret)) == (88, 56):
        raise InputError(f"{key_name} and {secret_name} are the wrong way round. Swap them")
    for name, value in ((key_name, key), (secret_name, secret)):
        _check_value(name, value)
    try:
        secret = _in_signing_form(exchange, secret, key)
    except ValueError as error:
        raise InputError(f"{secret_name} {error}") from None
    usual, doubt = _SECRET_LENGTHS.get(exchange, len(secret)), ""
    if len(secret) != usual and "KEY" not in secret:
        doubt = f"A secret of {exchange} usually has {usual} characters, and this one has {len(secret)}"
    elif len(key) == len(secret):
        doubt = "The key and the secret look alike, so check that they are not the wrong way round"
    if exchange == "gemini" and key.startswith("master-"):
        doubt = "This is a master key. Make one for the account itself, which begins with account-"
    return Credentials(_on_one_line(key), secret, doubt)


def _unwrapped(text: str) -> str:
    """A value without the quotes, the variable's name and the invisible characters that were copied with it."""
    text = "".join(map(plain_character, text.replace("\r", ""))).strip(_AROUND)
    return re.sub(_ITS_NAME, "", text).strip(_AROUND)


def _field(text: str, *names: str) -> str:
    """A field of the JSON file in which Coinbase gives a new key, or nothing if the text is not such a file."""
    with contextlib.suppress(ValueError, AttributeError, RecursionError):
        return next((str(value) for name in names if (value := json.loads(text, strict=False).get(name))), "")
    return ""


def _on_one_line(text: str) -> str:
    return re.sub(r" *\n *", "", text)


def _check_value(name: str, value: str) -> None:
    if re.search(r"\*{3}|\.{3}|[\u2022\u2026]|(?i:^your[ _-])", value):
        raise InputError(
            f"{name} holds a placeholder, or a value that the exchange's page has hidden in part. A secret is shown in "
            "full only when its key is made, so make a new key if you have not kept it"
        )
    if odd := odd_one(value.replace("\n", "")):
        raise InputError(f"{name} cannot be right{odd}. Copy it again from the exchange")
    if re.fullmatch(r"[~.]{0,2}/\S*\.\w{2,4}", value):
        raise InputError(f"{name} holds the path of a file. Give a path as [executor] key_file or secret_file")


def _in_signing_form(exchange: str, secret: str, key: str) -> str:
    """Raises ValueError with the words that follow the secret's name."""
    block = re.search(_PEM, secret)
    if block and exchange in ("kraken", "gemini"):
        raise ValueError(f"is a PEM key, which {exchange} does not give out. Check [market] venue, and the key")
    if block and "PUBLIC" in block[1]:
        raise ValueError("is a public key. Give the private one, whose first line has the words PRIVATE KEY")
    if block and "ENCRYPTED" in secret:
        raise ValueError("is locked with a passphrase. Write a copy without one, as with `openssl pkey -in FILE`")
    if private := _private_key(block[2] if block else secret):
        return _for_ccxt(exchange, private)
    if block:
        raise ValueError(
            "is a PEM key that is damaged or cut short. Save all its lines in a file, and name that as [executor] "
            "secret_file. In a variable, put it in single quotes, so that it keeps its line breaks and backslashes"
        )
    secret = _on_one_line(secret)
    if exchange == "kraken" or (exchange == "coinbase" and len(secret) in (86, 87)):
        secret = secret.replace(" ", "").rstrip("=")
        secret += "=" * (-len(secret) % 4)
    is_base64 = re.fullmatch(r"[A-Za-z0-9+/]+={0,2}", secret)
    if exchange == "kraken" and not is_base64:
        raise ValueError('is not in the form of Kraken\'s "Private key", which has 88 characters and ends in ==')
    if exchange == "coinbase" and key.startswith("organizations/") and not (is_base64 and secret.endswith("=")):
        raise ValueError("is not a key of Coinbase. Give the privateKey of the file that Coinbase made, or that file")
    return secret


def _private_key(body: str) -> PrivateKeyTypes | None:
    for text in _readings(body):
        with contextlib.suppress(ValueError, TypeError, UnsupportedAlgorithm):
            return load_der_private_key(base64.b64decode(text, validate=True), None)
    return None


def _readings(body: str) -> Iterator[str]:
    """What the base64 of a PEM key may have been. Where a line break was written as \\n and has lost its backslash,
    as in systemd's files, an n is left before each line and after the last."""
    yield (text := re.sub(r"\\+[rn]|\s", "", body))
    for left in ("n", "rn"):
        if text.startswith(left) and text.endswith(left):
            lines = range(len(left), len(text) - len(left), PEM_LINE + len(left))
            yield "".join(text[: -len(left)][at : at + PEM_LINE] for at in lines)


def _for_ccxt(exchange: str, private: PrivateKeyTypes) -> str:
    if exchange == "coinbase" and isinstance(private, ed25519.Ed25519PrivateKey):
        return base64.b64encode(private.private_bytes_raw() + private.public_key().public_bytes_raw()).decode()
    if exchange == "coinbase" and isinstance(private, ec.EllipticCurvePrivateKey):
        return private.private_bytes(Encoding.PEM, PrivateFormat.TraditionalOpenSSL, NoEncryption()).decode()
    if exchange.startswith("binance") and isinstance(private, ed25519.Ed25519PrivateKey | rsa.RSAPrivateKey):
        return private.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()
    raise ValueError(f"is a kind of private key that {exchange} does not take. Check [market] venue, and the key")
