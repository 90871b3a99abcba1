"""What the names of columns and labels usually mean in a trial's export."""

from typing import Any

from seqdesign_env.tables.names import Meaning

USUAL_ARMS = ("treatment", "arm", "rx", "trt", "treat", "allocation", "tx", "group")
USUAL_RESPONSES = ("response", "outcome", "y", "event", "result")

ALLOCATED = Meaning(
    r"treat\w*|trt\w*|rx\w*|tx|arms?|armcd|alloc\w*|assign\w*|randomi[sz]\w*|interv\w*"
)
ARM = Meaning(r"(study )?(drug|group|grp|regimen|therapy|condition|cond|dose|trial)")
CONTROL = Meaning(
    r"placebo|plac|pbo|pla|control\w*|ctrl|ctl|cont|sham|vehicle|saline|untreated|none|nothing|"
    r"obs|observation|no (treatment|therapy|drug|intervention)|wait\w*( list)?|tau|soc|"
    r"(standard|usual|supportive|routine)( \w+)?|conventional|comparator|reference"
)
NEGATED = Meaning(r"no|not|non|never|without|free")

TIME = Meaning(
    r"\w*time|t ?stop|days?|weeks?|months?|years?|duration|follow ?up|fu|os|pfs|dfs|aval|"
    r"surv\w*|tt[erpf]"
)
FOLLOW_UP = Meaning(
    r"((\w*time|days?|weeks?|months?|years?|follow|up|fu|os|[pdre]fs|aval|surv\w*|tt[erpf]|t ?stop|"
    r"to|of|in|until|event|death|relapse|failure|progression)( |$))+"
)
"""Names that can only mean a survival time. Others, such as years_smoking, may be a baseline's."""
EXPOSURE = Meaning(r"expos\w*|follow ?up|fu|futime|at risk|(person|patient) ?(years?|time)|pyrs?")
EVENT = Meaning(r"\w*status|fustat|events?|delta|death|dead|died|relapsed?|fail(ed|ure)?")
CENSORED = Meaning(r"cnsr|censored|alive")
EITHER_WAY = Meaning(r"cens|censor|censoring")  # Under these names, 1 may mean either.
GOOD = Meaning(
    r"improv\w*|success\w*|cured?|respon(der|ded)|remission|surviv\w*|alive|recover\w*|heal\w*|"
    r"quit\w*|abstinen\w*|better|resolved|good|favou?rable|independent|relief|qol|quality|gain"
)
BAD = Meaning(
    r"deaths?|dead|died|mortality|fail\w*|relaps\w*|recur\w*|events?|infect\w*|stroke|worse\w*|"
    r"poor|complications?|adverse|toxic\w*|progress\w*|pain|bad|unfavou?rable|seizures?|falls|attacks?|"
    r"exacerbations?|episodes|lesions|polyps|tumou?rs|readmi\w*|bleed\w*"
)
OUTCOME = Meaning(r"outcome|response|resp|endpoint|primary|result")
COUNT = Meaning(
    r"counts?|number|num|n|events|episodes|seizures?|visits|attacks|exacerbations|relapses|"
    r"lesions|falls|polyps|tumou?rs|admissions"
)

BASELINE = Meaning(
    r"base\w*|bl|pre|prewt|prior|prev\w*|history|hx|entry|initial|screen\w*|before|age|"
    r"(week|wk|day|month|visit) 0"
)
LATER = Meaning(
    r"post|postwt|after|follow ?up|fu|final|change|discharge\w*|complian\w*|adheren\w*|off ?trt|ae|"
    r"adverse|outcome|response|deaths?|dead|died|relapsed?|futime|fustat|cens\w*|cnsr|"
    r"(weeks?|wk|days?|pod|\w+ [dw]|months?|mo|visit) [1-9]\d*|"
    r"[1-9]\d* (min|h|hrs?|hours?|d|days?|w|wks?|weeks?|m|mo|months?)"
)
VISIT = Meaning(r"(\w+ )?event (name|id)")  # REDCap calls a visit an event.


def sense(name: Any) -> int:
    """1 if it names something good, −1 if something bad, and otherwise 0."""
    found = GOOD.occurs_in(name) - BAD.occurs_in(name)
    return -found if NEGATED.occurs_in(name) else found
