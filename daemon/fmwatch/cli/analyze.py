"""fmwatch analyze"""

from pathlib import Path

import click

from fmwatch.analysis import analyze_blocks
from fmwatch.cli.recording_options import RecordingOptions, blocks_with_progress, recording_options
from fmwatch.cli.tables import show_result
from fmwatch.errors import RecordingError
from fmwatch.findings import Verdict


@click.command()
@click.argument("file", type=Path)
@recording_options
@click.option("--json", "as_json", is_flag=True, help="Print the result document.")
def analyze(file: Path, options: RecordingOptions, as_json: bool) -> int:
    """Measure and judge an IQ recording.

    Exits 0 if something was judged and nothing fails, 1 if a rule fails, 2 if nothing could be judged.
    """
    recording, station, receiver = options.open(file)
    result = analyze_blocks(blocks_with_progress(recording), station, receiver)
    code = show_result(result.document(), as_json) if result.measurement.carrier or as_json else 0
    if all(finding.verdict is Verdict.UNKNOWN for finding in result.findings):
        reason = next(each.reason for each in result.findings if each.id == "subcarrier_sum")
        raise RecordingError(f"{file}: {reason}")
    return code
