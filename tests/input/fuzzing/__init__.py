"""Seeded fuzzers. The tests run a slice of each; for a long run:

    PYTHONPATH=tests python -m input.fuzzing NAME SECONDS [FIRST_SEED]

Each takes a random.Random. An InvalidInput is a fine answer, and any other error is a fault.
"""

from input.fuzzing import documents, expressions, forms, problems, smps, tables

FUZZERS = {
    "forms": forms.forms,
    "tables": tables.tables,
    "documents": documents.documents,
    "expressions": expressions.expressions,
    "problems": problems.problems,
    "smps": smps.smps,
}
