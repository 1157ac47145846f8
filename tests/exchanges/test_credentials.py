"""Keys and secrets as people paste them. Each either signs as the clean one would, or is refused with what to write."""

import base64
import json
from urllib.parse import unquote

import pytest
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, padding, rsa, utils
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat

from agent.core.errors import InputError
from agent.executor.exchange import KeyRefusal
from agent.executor.exchanges import open_exchange
from tests.support import config

EC, ED = ec.generate_private_key(ec.SECP256R1()), ed25519.Ed25519PrivateKey.generate()
coinbase = pytest.mark.parametrize("desk", ["coinbase"], indirect=True)


def pem(key, form=PrivateFormat.PKCS8, encryption=None):
    return key.private_bytes(Encoding.PEM, form, encryption or NoEncryption()).decode()


@pytest.fixture
def signed(desk, monkeypatch):
    """Reads the balance with these values, and gives the request's headers."""

    async def signed(key, secret):
        for name, value in (("OTA_API_KEY", key), ("OTA_API_SECRET", secret)):
            monkeypatch.setenv(name, value)
        settings = config(desk.text)
        async with open_exchange(settings.market, settings.executor) as adapter:
            assert await adapter.balance("BTC") == 1000
            return adapter.client

    return signed


WRAPPINGS = [
    '"{}"',
    "'{}'\r\n",
    "\u201c{}\u201d",
    "\ufeff {}\u200b\u00a0",
    "export OTA_API_KEY={}",
    'OTA_API_SECRET="{}"',
    '"{}",',
    "<{}>",
    '  "name": "{}",',
]


async def test_what_comes_along_with_a_pasted_value_is_taken_off(desk, signed):
    for wrapping in WRAPPINGS:
        await signed(wrapping.format(desk.exchange.key), wrapping.format(desk.exchange.secret))


@pytest.mark.parametrize("desk", ["kraken", "binance", "gemini"], indirect=True)
async def test_a_secret_that_was_wrapped_over_two_lines(desk, signed):
    await signed(desk.exchange.key, f"{desk.exchange.secret[:9]}\n  {desk.exchange.secret[9:]}")


@pytest.mark.parametrize("desk", ["kraken"], indirect=True)
async def test_a_kraken_secret_that_has_lost_its_padding(desk, signed):
    await signed(desk.exchange.key, desk.exchange.secret.rstrip("="))


MANGLINGS = {
    "as it is": lambda text: text,
    "as in JSON": lambda text: text.replace("\n", "\\n"),
    "escaped twice": lambda text: text.replace("\n", "\\\\n"),
    "from Windows, in JSON": lambda text: text.replace("\n", "\\r\\n"),
    "without its backslashes": lambda text: text.replace("\n", "n"),
    "on one line": lambda text: text.replace("\n", " "),
    "with no breaks": lambda text: text.replace("\n", ""),
    "indented": lambda text: text.replace("\n", "\n    "),
    "without its first and last line": lambda text: "\n".join(text.splitlines()[1:-1]),
    "after its parameters": lambda text: (
        f"-----BEGIN EC PARAMETERS-----\nBggqhkjOPQMBBw==\n-----END EC PARAMETERS-----\n{text}"
    ),
    "the downloaded file": lambda text: json.dumps({"name": "unused", "privateKey": text}, indent=1),
}


def verify(client, key):
    token = client.last_request_headers["Authorization"].removeprefix("Bearer ")
    message, _, signature = token.rpartition(".")
    signature = base64.urlsafe_b64decode(signature + "==")
    if key is ED:
        return key.public_key().verify(signature, message.encode())
    halves = (int.from_bytes(signature[at : at + 32]) for at in (0, 32))
    key.public_key().verify(utils.encode_dss_signature(*halves), message.encode(), ec.ECDSA(hashes.SHA256()))


@coinbase
@pytest.mark.parametrize(
    ("key", "text"),
    [(EC, pem(EC, PrivateFormat.TraditionalOpenSSL)), (EC, pem(EC)), (ED, pem(ED))],
    ids=["EC", "PKCS8", "Ed"],
)
async def test_a_pem_key_signs_however_its_lines_have_been_mangled(desk, signed, key, text):
    for name, mangled in MANGLINGS.items():
        print(name)
        verify(await signed(desk.exchange.key, mangled(text)), key)


@coinbase
async def test_coinbases_downloaded_file_is_enough_by_itself(desk, signed):
    raw = base64.b64encode(ED.private_bytes_raw() + ED.public_key().public_bytes_raw()).decode()
    file = json.dumps({"id": desk.exchange.key, "privateKey": raw})
    verify(await signed("", file), ED)
    verify(await signed(file, ""), ED)


@pytest.mark.parametrize("key", [ED, rsa.generate_private_key(65537, 2048)], ids=["Ed25519", "RSA"])
@pytest.mark.parametrize("desk", ["binance"], indirect=True)
async def test_binance_takes_its_two_kinds_of_pem_key(desk, key, monkeypatch):
    monkeypatch.setenv("OTA_API_SECRET", pem(key).replace("\n", "n"))
    settings = config(desk.text)
    desk.answer("balance", (200, {"balances": []}))
    async with open_exchange(settings.market, settings.executor) as adapter:
        await adapter.funds("BTC")
    signed, signature = desk.exchange.sent[-1].strip().split("&signature=")
    scheme = (padding.PKCS1v15(), hashes.SHA256()) if isinstance(key, rsa.RSAPrivateKey) else ()
    assert key.public_key().verify(base64.b64decode(unquote(signature)), signed.encode(), *scheme) is None


PUBLIC = EC.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()


@pytest.mark.parametrize(
    ("desk", "key", "secret", "advice"),
    [
        ("coinbase", pem(EC), "organizations/o/apiKeys/k", "wrong way round"),
        ("gemini", "secret", "account-key", "wrong way round"),
        ("kraken", "A" * 86 + "==", "B" * 56, "wrong way round"),
        ("binance", "same-value", "same-value", "are the same"),
        ("binance", "...", "the-secret", "placeholder"),
        ("binance", "the-key", "ab" + "*" * 20, "placeholder"),
        ("binance", "the-key", "gehe\u00efm", "U\\+00EF"),
        ("binance", "the-key", "/etc/ota/secret.txt", "secret_file"),
        ("coinbase", "the-key", pem(EC)[:100], "cut short"),
        ("coinbase", "the-key", PUBLIC, "public key"),
        ("coinbase", "the-key", pem(EC, encryption=serialization.BestAvailableEncryption(b"x")), "passphrase"),
        ("coinbase", "organizations/o/apiKeys/k", "no-key-at-all", "privateKey"),
        ("kraken", "the-key", pem(EC), r"Check \[market\] venue"),
        ("kraken", "the-key", "not base64!", "88 characters"),
    ],
    indirect=["desk"],
    ids=range(14),
)
async def test_what_cannot_be_a_key_is_refused_with_what_to_write_and_is_never_shown(desk, signed, key, secret, advice):
    with pytest.raises(InputError, match=advice) as refusal:
        await signed(key, secret)
    assert not desk.exchange.requests and secret[-12:].strip() not in str(refusal.value)


@pytest.mark.parametrize("desk", ["kraken", "binance"], indirect=True)
async def test_a_refused_secret_of_an_unusual_length_may_have_been_cut_short(desk, signed):
    with pytest.raises(KeyRefusal, match=r"usually has \d\d characters, and this one has 12"):
        await signed(desk.exchange.key, desk.exchange.secret[:12])
