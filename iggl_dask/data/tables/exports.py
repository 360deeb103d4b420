"""What the tables of well-known programs hold besides their data, told from their headers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from iggl_dask.data.reading import Session


class Export(NamedTuple):
    program: str
    first_names: str  # a pattern for the start of the header, joined by tabs
    annotations: str  # a pattern for the names of columns that are not data
    variables_in_rows: bool = False


_EXPORTS = (
    Export(
        "an OTU table",
        r"(?i)#?(OTU|ASV)[ _.]?ID\t|#Feature ?ID\t|#(OTU|ASV|NAME)\t",
        r"(?i)taxonomy|taxon|consensus.?lineage|lineage|confidence|sequence|domain|kingdom|phylum|"
        r"class|order|family|genus|species",
        variables_in_rows=True,
    ),
    Export(
        "featureCounts",
        r"Geneid\tChr\tStart\tEnd\tStrand\tLength\t",
        r"Chr|Start|End|Strand|Length|gene_(name|type|biotype)",
        variables_in_rows=True,
    ),
    Export("mothur", r"label\tGroup\tnum(Otus|OTUs|ASVs)\t", r"label|num(Otus|OTUs|ASVs)"),
    Export(
        "Qualtrics",
        r"StartDate\tEndDate\t",
        r"StartDate|EndDate|Status|IPAddress|Progress|Duration.*seconds.?|Finished|RecordedDate|"
        r"Recipient(LastName|FirstName|Email)|External(Data)?Reference|Location(Lat|Long)itude|"
        r"DistributionChannel|UserLanguage|Q_[A-Z]\w+",
    ),
)


def export_of(names: Sequence[str]) -> Export | None:
    start = "\t".join(names[:8])
    return next((each for each in _EXPORTS if re.match(each.first_names, start)), None)


def n_rows_of_questions(first_cells: list[str], session: Session) -> int:
    """How many rows under a Qualtrics header hold no answers, by the top of the first column."""
    has_ids = any(re.match(r"""\{["']ImportId["']""", cell) for cell in first_cells[1:2])
    count = 2 if has_ids else int(first_cells[:1] == ["Start Date"])
    if count:
        session.note("The rows of question texts under the header were skipped.")
    return count
