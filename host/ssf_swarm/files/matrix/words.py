"""The vocabulary that people and tools use to name the two axes of a noise matrix."""

import re
import unicodedata
from enum import Enum


class Role(Enum):
    SENT = "sent"
    READ = "read"
    # Ambiguous: the symbol read in the paper, but the true one when the other axis is "predicted".
    OBSERVED = "observed"


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SENT = _set(
    """sent send sending sender tx transmit transmitted transmitter emitted displayed shown actual
    actuals act true truth groundtruth gt gold real reference ref target targets expected known
    original input inputs stimulus stimuli ytrue ytest txsym truelabel"""
)
_READ = _set(
    """read reading readout received receive receiver recv rcvd rx heard seen decoded detected
    perceived predicted prediction predictions predict pred preds estimated estimate classified
    assigned guess guessed output outputs response responses estimates demodulated ypred yhat ŷ
    rxsym predlabel"""
)
_OBSERVED = _set("observed observation observations obs measured")
# These words are too common to count in a sentence. They count only as an axis's whole name.
_SENT_ALONE = _set("from in src source test display")
_READ_ALONE = _set("to out dst dest destination hat got reads fitted model decision decisions")
_UNNAMED_AXES = _set("row_0 col_0")  # In pandas' crosstab of two arrays.
# Words that do not tell the axes apart. The last line has tools' names for an unnamed axis.
_FILLER = _set(
    """the a an is are was were what of as for by per each and on along across down give gives hold
    holds show shows symbol symbols sym bit bits class classes label labels value values state
    states message messages category ground y s n p prob probability count counts index
    row rows col cols column columns var v x unnamed level none"""
)
# Further words that may join a side to what it holds, in a plain statement of the axes.
LINKING = _set(
    """that which those these be being been has have with in to it its they represent represents
    indicate indicates denote denotes correspond corresponds contain contains list lists mean means
    matrix confusion noise table"""
)


def words(text: str) -> list[str]:
    text = unicodedata.normalize("NFKC", text)
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text).lower())


def role_of_word(word: str) -> Role | None:
    known = ((_SENT, Role.SENT), (_READ, Role.READ), (_OBSERVED, Role.OBSERVED))
    return next((role for vocabulary, role in known if word in vocabulary), None)


def meaningful(text: str) -> list[str]:
    """The words of the text, without filler."""
    said = words(text)
    # A final "A", as in "sent A", is a label and not the article.
    label = ["a"] if said[-1:] == ["a"] else []
    return [word for word in said if word not in _FILLER] + label


def roles(name: str) -> list[Role]:
    """The roles that a name or a label mentions, once each and in order."""
    said = meaningful(name)
    if set(said) <= _SENT_ALONE | _READ_ALONE:
        return list(dict.fromkeys(Role.SENT if word in _SENT_ALONE else Role.READ for word in said))
    return list(dict.fromkeys(filter(None, map(role_of_word, said))))


def only_names_axes(text: str) -> bool:
    """Whether the text only names axes: "Predicted label", but not "Symbols read in room 2"."""
    said = meaningful(text)
    return bool(roles(text)) and (len(said) == 1 or all(map(role_of_word, said)))


def is_name(cell: str) -> bool:
    """Whether the cell could be an axis name ("sent") and not a symbol's label ("sent 0")."""
    return bool(words(cell)) and (cell in _UNNAMED_AXES or not re.search(r"\d", cell))
