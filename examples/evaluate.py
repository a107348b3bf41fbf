"""Score a model on an image set, list the frames that went wrong, and write a report.

python examples/evaluate.py MODEL SET REPORT.html [--sequence]
"""

import argparse
import sys

import berthsight

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("model")
parser.add_argument("set", help="a labelled set, such as `berthsight render` makes")
parser.add_argument("report")
parser.add_argument("--sequence", action="store_true")
arguments = parser.parse_args()

try:
    result = berthsight.evaluate(arguments.model, arguments.set, sequence=arguments.sequence, progress=True)
    result.write_report(arguments.report)
except berthsight.InputError as error:
    sys.exit(str(error))

summary = result.summary
print(f"{summary.correct} of {summary.target_frames} correct, {summary.false_valid} false valid")
if summary.score is not None:
    print(f"score {summary.score:.4f}, median attitude error {summary.median_attitude_error_deg:.2f} degrees")
for frame in result.frames:
    if frame.outcome == "miss":
        print(f"{frame.image}: missed, {frame.reason}")
    elif frame.outcome == "false_valid":
        print(f"{frame.image}: false valid, with probability {frame.probability:.3f}")
for finding in result.findings:
    print(finding.message)
