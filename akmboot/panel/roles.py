"""What a column probably is, by its name or its label. The names include those of the usual national registers."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from akmboot.read.wanted import folded

_ID = "_?(id|ident|identifier|no|nr|num|number|code|key)"
WAGE = "(wages?|earn(ings)?|pay|salary|income|salaire|salario|lohn|t?entgelt|brut|remun\\w*|retrib\\w*|l[oø]nn?|palkka)"
_ID_WORDS = "(id|identifi\\w*|number|nummer|numero|code|codice|codigo|key|nr)"
LOG_WAGE = f"(log|ln|l)_?(\\w+_)?[rhd]?({WAGE}|w)"
PER_HOUR_OR_DAY = "hour|daily|per.day|^tentgelt|tages|stunde|^timel[oø]n|horaire|journali|giornalier"
_OF_OTHERS = "(firm|establishment|coworkers?|mean|average|median|minimum|lag(ged)?|previous)"


class _Role(NamedTuple):
    names: tuple[str, ...]
    """Patterns of whole names, the likeliest first."""
    words: tuple[str, ...]
    """Patterns of words that a label must all have."""


_ROLES = {
    "worker": _Role(
        (
            f"(id_?)?(worker|person|pers|individual|indiv|employee|player|ident_all|lavoratore|soggetto)({_ID})?",
            "persnr(_\\w+)?|nninouv|ident_s|cod_pgr|ntrab|pis(_?pasep)?|cpf|(p_)?lopnr(_person\\w*)?|pnr|lnr|shnro|pik",
            "[pwi]id",
            "id|i",
        ),
        (
            "(worker|person|individual|employee|salarie|individu|lavoratore|trabalhador|trabajador)\\w*",
            f"\\w*{_ID_WORDS}",
        ),
    ),
    "firm": _Role(
        (
            f"(id_?)?(firm|employer|establishment|estab|plant|company|workplace|team|azienda|empresa)({_ID})?",
            "betnr(_\\w+)?|idnum|siren|siret|sir|matr_az|nuemp|npc_fic|cnpj(_?raiz|_?cei)?|radiccnpj|identificad",
            "(lopnr_)?(pe)?orgnr|(lopnr_)?cfarnr|cvrnr|lbnr|arbnr|syrtun|sykstun|sein|ein",
            "[fe]id|j",
        ),
        (
            "(firm|employer|establishment|betrieb|entreprise|etablissement|azienda|empresa|estabelecimento)\\w*",
            f"\\w*{_ID_WORDS}",
        ),
    ),
    "start": _Role(
        (
            "begepi",
            "begorig|(spell|job)_?(start|begin)|(start|begin)_?date|date_?deb(ut)?|data_inizio",
        ),
        ("(start|begin|debut|inizio|inicio)\\w*", "(spell|episode|job)\\w*"),
    ),
    "end": _Role(
        (
            "endepi",
            "endorig|(spell|job)_?end|end_?date|date_?fin|data_fine",
        ),
        ("(ende?|fine?|fim)(datum)?", "(spell|episode|job)\\w*"),
    ),
    "period": _Role(
        (f"(year|yr|period|jahr|annee|anno|ano|aar|ar|vuosi|quarter|month)({_ID})?", "qtime|date|time|an|t"),
        ("^((calendar|reference) |kalender)?(year|jahr|annee|anno|ano)( de reference| de referencia)?$",),
    ),
    "outcome": _Role(
        (
            LOG_WAGE,
            "tentgelt|s_brut|sbr|rem_?med_?r|vl_remun_media_nom|rganho|timel[oø]n|manlon|lonfink|loneink",
            f"(\\w+_)?{WAGE}(_\\w+)?",
            "s_net|rem_?dez_?r|rbase|imponibile|y",
        ),
        (f"({WAGE}|\\w+entgelt|\\w+lohn)", f"^(?!.*\\b{_OF_OTHERS}\\b)"),
    ),
    "hours": _Role(("hours(_worked)?|nbheur|horas_?contr|qtd_hora_contr|hnormais",), ()),
    "age": _Role(("age|alter|eta|idade|edad|alder|ika",), ("^(age|alter|eta|idade|edad|alder)( in \\w+)?$",)),
    "gender": _Role(
        ("female|male|woman|gender|sex|sexe|sx|sexo|sesso|genero|frau|geschlecht|kon|koen|kj[oø]nn|sukup",),
        ("(female|gender|sex|sexe|sexo|sesso|geschlecht)",),
    ),
    "occupation": _Role(
        (f"(occupation|occ|pcs|beruf)({_ID})?", "beruf2010_3|cs2|qualif|(cbo|ocup)_?(2002|94)?|ssyk\\d*|disco\\d*"),
        ("(occupation|beruf|profession|profissao)",),
    ),
    "region": _Role(
        (
            f"(region|zone|state|cz|commuting_zone|province)({_ID})?",
            "ao_bula|ao_kreis|zempt|prov|uf|nuts?[123]|kommune?",
        ),
        ("(region|bundesland|commuting zone)",),
    ),
}


def _without_accents(text: str) -> str:
    return "".join(letter for letter in unicodedata.normalize("NFD", folded(text)) if not unicodedata.combining(letter))


def plain_name(name: str) -> str:
    return re.sub(r"[ .-]", "_", _without_accents(name))


def guess_roles(names: Sequence[str], labels: Mapping[str, str]) -> dict[str, str | None]:
    """Returns a column for each role, or None. A label counts where no name fits, and no column gets two roles."""
    found = {
        role: next((name for pattern in own.names for name in names if re.fullmatch(pattern, plain_name(name))), None)
        for role, own in _ROLES.items()
    }
    for role, own in _ROLES.items():
        free = (name for name in labels if own.words and name not in found.values())
        fitting = (
            name
            for name in free
            if all(re.search(rf"\b{word}\b", _without_accents(labels[name])) for word in own.words)
        )
        found[role] = found[role] or next(fitting, None)
    return found
