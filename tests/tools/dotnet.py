"""Building and running a C# file that needs only ASP.NET Core."""

import hashlib
from pathlib import Path

from . import conda
from .paths import TARGET
from .process import Command, run_visibly

_SETTINGS = (
    "DOTNET_CLI_TELEMETRY_OPTOUT=1",
    "DOTNET_CLI_WORKLOAD_UPDATE_NOTIFY_DISABLE=1",
    "DOTNET_GENERATE_ASPNET_CERTIFICATE=0",
    "DOTNET_NOLOGO=1",
    # It would leave a socket in /tmp for each program that is killed.
    "DOTNET_EnableDiagnostics=0",
    # So that it needs no ICU.
    "DOTNET_SYSTEM_GLOBALIZATION_INVARIANT=1",
)


def program(source: Path) -> Command:
    """The command that runs it, after a build if it has changed."""
    home = conda.environment("dotnet", "dotnet-sdk==10.0.100", "dotnet-aspnetcore==10.0.0")
    dotnet: Command = ["env", *_SETTINGS, f"DOTNET_CLI_HOME={home}", home / "lib/dotnet/dotnet"]
    output = TARGET / "dotnet" / hashlib.sha256(source.read_bytes()).hexdigest()[:16]
    assembly = output / f"{source.stem}.dll"
    if not assembly.exists():
        # A folder as the only source of packages keeps the build off the network.
        offline = ["--source", home / "lib/dotnet/packs", "--disable-build-servers"]
        run_visibly([*dotnet, "build", source, *offline, "--output", output])
    return [*dotnet, assembly]
