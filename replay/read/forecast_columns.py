"""Which column and which rows of a table hold forecasts. An actual price would let a replay see the future."""

import re
from dataclasses import replace

import polars as pl

from agent.core.errors import excerpt
from agent.tables.numbers import looks_numeric
from agent.tables.options import ReadOptions, Unreadable
from agent.tables.table import Table, is_blank, mostly
from agent.tables.time_columns import choose_time, fitting
from agent.tables.time_forms import looks_like_date
from agent.tables.words import NO_PRICE, RANGE, folded, parse_name
from replay.read.columns import Layout, symbol_column

_FORECAST = re.compile(
    r"\b(?:y?hat|y?preds?|fcst|fc|f?cast|expected|estimated?|future)\b|predi[ckszt]|forecast|project|progno[sz]|"
    r"previs|pronost|vorhersage|voorspel|tahmin|ramalan|прогноз|预测|預測|予測|예측"
)
_MODEL = re.compile(
    r"arima|lstm|prophet|xgb|lgbm|lightgbm|catboost|regress|forest|naive|theta|holt|smoothing|nbeats|nhits|deep ?ar|"
    r"patch ?tst|transformer|time ?gpt|times ?fm|chronos|ensemble|garch|tbats|mstl|linear|"
    r"\b(?:(?:auto)?(?:ets|ces)|gru|rnn|cnn|tcn|tft|mlp|svr|svm|rf|knn|ridge|lasso)\b"
)
_CENTRE = re.compile(r"(?:\w+ )?(?:median|[pq] ?50|q? ?0\.50?|50 ?%)")
_ACTUAL = re.compile(
    r"\b(?:actuals?|y ?true|true|truth|real|reel|realised|realized|observed|obs|histor\w*|hist|past|original|train\w*|"
    r"ist|aktual|gercek|факт\w*)\b|实际|真实|實際|実績|실제"
)
_INTERVAL = re.compile(
    r"lower|upper|bound|interval|\b(?:lo|hi|lb|ub|lwr|upr|ci|pi|[lu]cl|inferior|superior)\b|"
    r"(?:\b(?:[pq]|quantile|percentile) ?(?:0\.)?|\b0\.)(?!50?\b)\d+\b|\d ?%"
)
_NO_PRICE = re.compile(
    r"\b(?:se|sd|std|var|variance|sigma|err|errors?|resid\w*|[mr]+[as]p?e|ape|returns?|ret|change|pct|percent\w*|diff\w*|"
    r"delta|log|scaled|normali[sz]ed|direction|signal|class|prob\w*|confidence|accuracy|score|volatility|vol|volume|"
    r"horizon|steps?|id|index|unnamed|lag|trend|year|month|date|time)\b|%"
)
_ADVICE = "--prediction-column"


def forecast_layout(table: Table, options: ReadOptions) -> tuple[Layout, ReadOptions]:
    """The columns to read, and options whose `symbol` is the mark of the rows to take."""
    options = fitting(options, table)
    named = table.named(options.time_column, "--time-column")
    time = choose_time(table, options, table.names.index("ds") if named is None and "ds" in table.names else named)
    rest = [
        index
        for index, cells in enumerate(table.sample)
        if index not in time.indexes and not mostly(cells, lambda cell: looks_like_date(cell) and not cell.isdigit())
    ]
    marks, mark = _forecast_rows(table, rest)
    if (column := table.named(options.price_column, _ADVICE)) is None:
        column = _choose(table, rest, is_marked=mark is not None)
    if marks is None:
        marks, mark = _series(table, [index for index in rest if index != column], options)
    return Layout(time, column, marks, []), replace(options, symbol=mark, price_scale=options.price_scale or 1)


def _spaced(name: str) -> str:
    return " ".join(
        re.sub(r"[^\w.%]|_|\.(?!\d)", " ", folded(re.sub(r"(?<=[a-z])(?=[A-Z0-9])", " ", name[:200]))).split()
    )


def _is_actual(name: str) -> bool:
    """Whether a name is that of prices that came true. "Predicted Close" is not."""
    text = _spaced(name)
    if _FORECAST.search(text) or _MODEL.search(text):
        return bool(_ACTUAL.search(text))
    roles = parse_name(name).roles
    return bool(_ACTUAL.search(text) or re.fullmatch(r"y|(y )?test.*", text) or roles & {"close", "quote", *RANGE})


def _rank(name: str) -> int:
    """How surely a name is that of a forecast of the price. 0 is not at all."""
    text = _spaced(name)
    if _is_actual(name) or _INTERVAL.search(text) or _NO_PRICE.search(text):
        return 0
    if _FORECAST.search(text):  # beside a plain forecast, a high and a low one are its interval
        return 3 if re.search(r"\b(?:high|low|max|min|best|worst)\b", text) else 4
    if _CENTRE.fullmatch(text):
        return 1
    return 2 if _MODEL.search(text) or text in ("value", "mean", "point") else 0


def _choose(table: Table, rest: list[int], is_marked: bool) -> int:
    """The column of forecasts. In a table whose rows are marked as forecasts or not, it may have a price's name."""
    names = table.names
    numeric = [i for i in rest if mostly(table.sample[i], looks_numeric) and not _numbers_the_rows(table, i)]
    if not numeric:  # their reading will say what is wrong with the cells
        numeric = [i for i in rest if _rank(names[i]) or len(rest) == 1]
    ranks = {i: _rank(names[i]) for i in rest if i in numeric or all(map(is_blank, table.sample[i]))}
    if best := max(ranks.values(), default=0):
        found = [index for index, rank in ranks.items() if rank == best]
    elif not is_marked and (texts := [index for index in rest if _rank(names[index]) > 2]):
        found = texts  # so the numbers beside it are actual prices, and its reading will say what is wrong
    else:
        bounds = [index for index in numeric if _INTERVAL.search(_spaced(names[index]))]
        others = [index for index in numeric if index not in bounds]
        found = [index for index in others if is_marked or not _is_actual(names[index])]
        bounded = [i for i in found if names[i] and any(names[each].startswith(f"{names[i]}-") for each in bounds)]
        found = bounded or (found if found == others else [])
        found = [i for i in found if not (_NO_PRICE.search(_spaced(names[i])) or parse_name(names[i]).roles & NO_PRICE)]
        if len(found) == 1 and len(others) > 1 and not bounded:
            found = []
    if len(found) == 1:
        return found[0]
    if found:
        raise Unreadable(
            f"it is ambiguous which column is the forecast: {table.listed(found)}. Choose one with {_ADVICE}"
        )
    actual = [index for index in numeric if _is_actual(names[index]) and not _INTERVAL.search(_spaced(names[index]))]
    why = f", and actual prices, as in {table.listed(actual)}, would let a replay see the future" * bool(actual)
    advice = f". If one of {table.listed(numeric)} does hold forecasts of the price, name it with {_ADVICE}"
    raise Unreadable(f"no column is named as a forecast of the price{why}{advice * bool(numeric)}")


def _numbers_the_rows(table: Table, index: int) -> bool:
    cells = table.sample[index][:20]
    is_index = index == 0 and table.names[0].lower() in ("", "index", "unnamed: 0")
    return is_index and len(table.names) > 2 and all(map(str.isdecimal, cells))


def _labels(table: Table, index: int) -> list[str]:
    cells = table.load({index: pl.String()})[index].cast(pl.String).str.strip_chars().drop_nulls()
    return [cell for cell in cells.unique(maintain_order=True).head(100) if not is_blank(cell)]


def _forecast_rows(table: Table, rest: list[int]) -> tuple[int | None, str | None]:
    """The column that marks some rows as actual prices, if there is one, and its mark for the forecasts."""
    for index in rest:
        name = _spaced(table.names[index])
        is_flag = set(map(str.lower, table.sample[index])) <= {"true", "false", "0", "1", "yes", "no"}
        if is_flag and (_FORECAST.search(name) or _ACTUAL.search(name)):
            wanted = ("true", "1", "yes") if _FORECAST.search(name) else ("false", "0", "no")
            marks = [label for label in _labels(table, index) if label.lower() in wanted]
        elif not is_flag and mostly(table.sample[index], lambda cell: cell[0].isalpha()):
            labels = _labels(table, index)
            marks = [label for label in labels if not _ACTUAL.match(_spaced(label))]
            called = [label for label in marks if len(label.split()) < 3 and _FORECAST.search(_spaced(label))]
            is_named = any(_rank(table.names[each]) > 2 for each in rest)
            if _has_both(table, rest) or (marks == labels and (is_named or not called)):
                continue
            marks = called or marks
        else:
            continue
        if len(marks) != 1:
            what = f"several kinds of forecast ({excerpt(', '.join(marks))}); keep one" if marks else "no forecast"
            raise Unreadable(f"its column {table.listed([index])} marks {what}")
        return index, marks[0]
    return None, None


def _has_both(table: Table, rest: list[int]) -> bool:
    """Whether forecasts and actual prices each have a column, so that a row's mark says nothing of either."""
    names = [table.names[index] for index in rest]
    return any(_rank(name) > 2 for name in names) and any(map(_is_actual, names))


def _series(table: Table, rest: list[int], options: ReadOptions) -> tuple[int | None, str | None]:
    """The column of symbols and the one to take. The prices' symbol is used only where there is a choice."""
    ids = (index for index in rest if table.names[index] in ("unique_id", "item_id"))
    column = next(ids, symbol_column(table, rest, options.symbol))
    if column is None or (options.borrowed and len(_labels(table, column)) < 2):
        return None, None
    return column, options.symbol
