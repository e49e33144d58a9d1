"""Run cases on one version of jacgm, each in a process of its own, and keep the results."""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).parents[2]
CHECKOUT = "checkout"


def unpack(commit, folder):
    """Put that version's package in `folder`, and return a name that changes with its code."""
    if commit != CHECKOUT:
        archive = subprocess.check_output(["git", "archive", commit, "jacgm"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        return commit
    shutil.copytree(ROOT / "jacgm", folder / "jacgm")  # edits during the run do not reach a copy
    source = b"".join(path.read_bytes() for path in sorted(folder.rglob("*.py")))
    return f"{CHECKOUT}-{hashlib.sha256(source).hexdigest()[:12]}"


def run(name, folder, limit):
    """One case's result. A hang or a crash is a failure like any other."""
    # `-m` puts the current folder first on the path, so its jacgm comes before the checkout's.
    command = [sys.executable, "-m", "benchmarks.releases.worker", name]
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    try:
        done = subprocess.run(
            command, cwd=folder, env=env, timeout=limit, capture_output=True, text=True
        )
    except subprocess.TimeoutExpired:
        return {"status": f"no answer in {limit:g} s", "cut short": True, "limit": limit}
    if done.returncode:
        last_words = done.stderr.strip().rpartition("\n")[2][:200]
        return {"status": f"crashed with code {done.returncode}: {last_words}", "cut short": True}
    return json.loads(done.stdout.splitlines()[-1])


def run_or_recall(name, folder, limit, cache):
    """The same, from `cache` if it is there. A case that ran out of a shorter limit runs again."""
    path = cache / (re.sub(r"[^\w+]+", "-", name) + ".json")
    if path.exists() and (row := json.loads(path.read_text())).get("limit", limit) >= limit:
        return row
    row = run(name, folder, limit)
    cache.mkdir(parents=True, exist_ok=True)
    draft = path.with_suffix(f".{os.getpid()}")  # an interruption must not leave half a result
    draft.write_text(json.dumps(row))
    draft.replace(path)
    return row


def results(commit, names, limit, cache=None):
    """The result of each named case, on a commit or on `CHECKOUT`. Progress goes to stderr."""
    found = {}
    with tempfile.TemporaryDirectory() as folder:
        label = unpack(commit, Path(folder))
        kept = Path(cache or folder) / f"jax-{version('jax')}" / label
        for name in names:
            found[name] = run_or_recall(name, folder, limit, kept)
            print(f"{commit}: {name}: {found[name]['status']}", file=sys.stderr, flush=True)
    return found
