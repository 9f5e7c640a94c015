"""Clean Debian roots, made from the mirror and package index that this machine is set to use."""

import ast
import os
import shutil
import ssl
import subprocess
import sys
from pathlib import Path

REPOSITORY = Path(__file__).parents[2]
PATH = "/usr/local/sbin:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"


def output(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def mirror():
    query = ("apt-get", "indextargets", "--format", "$(REPO_URI)", "Label: Debian")
    found = [os.environ["DEBIAN_MIRROR"]] if "DEBIAN_MIRROR" in os.environ else output(*query).split()
    assert found, "apt knows no Debian mirror: run apt-get update, or set DEBIAN_MIRROR"
    return found[0]


def copy_checkout(target):
    target.mkdir(parents=True)
    for name in ("daemon", "deploy", "systemd", "config"):
        ignore = shutil.ignore_patterns("__pycache__", "*.egg-info")
        shutil.copytree(REPOSITORY / name, target / name, ignore=ignore)
    for file in (REPOSITORY / "pyproject.toml", REPOSITORY / "README.md", *REPOSITORY.glob("LICEN[CS]E*")):
        shutil.copy(file, target)


class Root:
    """Every mount is made in a namespace that ends with its command, so the folder is safe to delete."""

    def __init__(self, suite, folder):
        """With FMWATCH_ROOTS set to a folder, the untouched roots are kept there between runs."""
        self.suite, self.path = suite, folder / "root"
        clean = Path(os.environ.get("FMWATCH_ROOTS", folder)) / suite
        if not clean.exists():
            draft = clean.with_suffix(".part")
            options = ("--variant=minbase", "--include=systemd,udev,ca-certificates")
            output(
                "unshare", "--mount", "debootstrap", *options, suite, draft, mirror(), env=self._host_env()
            )
            draft.rename(clean)
        output("cp", "-a", clean, self.path)
        for name in ("etc/resolv.conf", "etc/hosts"):
            (self.path / name).unlink(missing_ok=True)
            shutil.copy(f"/{name}", self.path / name)
        self._env = {"PATH": PATH, "LANG": "C.UTF-8", "HOME": "/root"} | self._network()

    @staticmethod
    def _host_env():
        return os.environ | {"PATH": PATH}

    def _network(self):
        env = {name: value for name, value in os.environ.items() if name.lower().endswith("_proxy")}
        lines = output(sys.executable, "-m", "pip", "config", "list").splitlines()
        pip = {key.rpartition(".")[2]: value for key, _, value in (line.partition("=") for line in lines)}
        for key in ("index-url", "trusted-host", "proxy"):
            if key in pip:
                env[f"PIP_{key.upper().replace('-', '_')}"] = ast.literal_eval(pip[key])
        if (
            bundle := ast.literal_eval(pip["cert"])
            if "cert" in pip
            else ssl.get_default_verify_paths().cafile
        ):
            shutil.copy(bundle, self.path / "etc/host-ca.pem")
            env["PIP_CERT"] = "/etc/host-ca.pem"
        proxies = [line for line in output("apt-config", "dump").splitlines() if "::Proxy" in line]
        (self.path / "etc/apt/apt.conf.d/99proxy").write_text("\n".join(proxies))
        return env

    def run(self, script, *, code=0, user=None):
        """What a shell script prints, both streams together. `code=None` takes any exit code."""
        become = ("setpriv", "--reuid", user, "--regid", user, "--init-groups") if user else ()
        isolate = ("unshare", "--mount", "--pid", "--fork", f"--mount-proc={self.path}/proc")
        done = subprocess.run(
            [*isolate, "chroot", self.path, *become, "sh", "-ec", script],
            env=self._env,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            timeout=1200,
        )
        print(f"$ {script}\n{done.stdout}")
        assert code in (None, done.returncode), done.stdout
        return done.stdout

    def __truediv__(self, name):
        return self.path / name
