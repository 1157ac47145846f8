"""BittyTax, which runs from an environment of its own, since its licence is not ours."""

import json
import os
import subprocess
from decimal import Decimal
from pathlib import Path

from tests.support import PATIENCE_S, ROOT, missing

_AUDIT = """
import json, sys
from bittytax.audit import AuditRecords
from bittytax.import_records import ImportRecords

imported = ImportRecords()
with open(sys.argv[1], newline="", encoding="utf-8") as file:
    imported.import_csv(file, sys.argv[1])
wallets = AuditRecords(imported.get_records()).wallets
print(json.dumps([imported.failure_cnt, wallets], default=str))
"""


def audit(path):
    """The balances of each wallet after the file's rows. It only imports and adds up, which needs no price service."""
    if not (python := ROOT / ".bittytax/bin/python").exists():
        missing("BittyTax (make .bittytax/installed)")
    done = subprocess.run(
        [python, "-I", "-c", _AUDIT, path],
        env={"HOME": str(Path.cwd()), "PATH": os.environ["PATH"]},
        capture_output=True,
        text=True,
        timeout=PATIENCE_S,
    )
    assert done.returncode == 0, done.stderr
    failures, wallets = json.loads(done.stdout.splitlines()[-1])
    assert failures == 0, done.stdout
    return {wallet: {unit: Decimal(amount) for unit, amount in held.items()} for wallet, held in wallets.items()}
