"""Files of forecasts as people have them, and what the commands do with those and with files of deposits."""

from pathlib import Path

import pytest

from agent.config import load_config
from agent.core.errors import InputError
from agent.executor.paper_account import PaperAccount
from agent.plumbing.notices import shown_by
from replay import backtest, compare
from replay.forecasts import read_forecasts
from replay.read import ReadOptions, read_history
from tests.support import ota, ota_json, write_config
from tests.tables.ledgers import LEDGERS

PRICES = "time,close\n" + "".join(f"2026-01-{day:02},{100 + day}\n" for day in range(5, 27))
BALANCE = 'position.quantity = "balance"; bounds.method = "relative"; mqtt.url = "none"; '


def rows(header, *lines):
    """A file whose lines have a date in place of @."""
    return f"{header}\n" + "".join(line.replace("@", f"2026-01-{day}") + "\n" for day, line in enumerate(lines, 12))


def forecasts(text, column=None, **options):
    Path("own.csv").write_text(text)
    return read_forecasts(lambda own: read_history([Path("own.csv")], own), ReadOptions(**options), column)


FORECASTS = {
    "plain": rows("time,value", "@,111", "@,112"),
    "no header": "2026-01-12,111\n2026-01-13,112\n",
    "a name of one's own": rows("week,best", "@,111", "@,112"),
    "Prophet": rows(",ds,trend,yhat_lower,yhat_upper,weekly,yhat", "0,@,99,90,130,-1.5,111", "1,@,98,90,130,2,112"),
    "Prophet's validation": rows("ds,yhat,yhat_lower,y,cutoff", "@,111,90,105,2025-12-01", "@,112,90,106,2025-12-01"),
    "NeuralProphet": rows("ds,y,yhat1,trend", "@,105,111,99", "@,106,112,99"),
    "statsmodels": rows(",mean,mean_se,mean_ci_lower,mean_ci_upper", "@,111,4,103,119", "@,112,5,102,122"),
    "a series of statsmodels": rows(",predicted_mean", "@,111", "@,112"),
    "statsforecast": rows("unique_id,ds,y,AutoETS,AutoETS-lo-95", "BTC,@,105,111,90", "BTC,@,106,112,90"),
    "a model of one's own": rows(
        "unique_id,ds,y,Mine,Mine-lo-80,Mine-hi-80", "1,@,105,111,90,120", "1,@,106,112,90,120"
    ),
    "GluonTS": rows("item_id,timestamp,mean,0.1,0.5,0.9", "a,@,111,90,110,130", "a,@,112,90,110,130"),
    "quantiles": rows("date,p10,p50,p90", "@,90,111,130", "@,90,112,130"),
    "quantiles of a forecast": rows("date,forecast_p10,forecast_p50,forecast_p90", "@,90,111,130", "@,90,112,130"),
    "actual and predicted": rows("Date,Actual,Predicted,Error", "@,105,111,6", "@,106,112,6"),
    "closes": rows("Date,Open,High,Low,Close,Predicted Close", "@,104,107,103,105,111", "@,105,107,103,106,112"),
    "y_true and y_pred": rows("timestamp,y_true,y_pred,pred_return", "@,105,111,0.1", "@,106,112,0.1"),
    "a value beside a forecast": rows("date,value,forecast", "@,105,111", "@,106,112"),
    "a forecast with its range": rows("date,forecast_low,forecast,forecast_high", "@,90,111,130", "@,90,112,130"),
    "a direction": rows("Date,Price,Prediction,Predicted_Price", "@,105,Up,111", "@,106,Up,112"),
    "forecasts that begin late": rows("Date,Actual Price,Forecast Price", "2026-01-09,105,", "2026-01-12,,111")
    + "2026-01-13,,112\n",
    "marked rows": "Date,Close,Type\n2026-01-09,105,Historical\n2026-01-12,111,Forecast\n2026-01-13,112,Forecast\n",
    "flagged rows": "date,price,is_forecast\n2026-01-09,105,False\n2026-01-12,111,True\n2026-01-13,112,True\n",
    "only forecasts marked": "date,price,note\n2026-01-09,105,\n2026-01-12,111,forecast\n2026-01-13,112,forecast\n",
    "arrays of one number": rows("Date,Price,Predicted", "@,105,[111.]", "@,106,[[112.0]]"),
    "German": "Datum;Schlusskurs;Prognose\n12.01.2026;105,5;111,0\n13.01.2026;106,5;112,0\n",
}


@pytest.mark.parametrize("layout", FORECASTS)
def test_each_layout_gives_the_same_forecasts(layout):
    found = forecasts(FORECASTS[layout])
    assert found.prices.tolist() == [111, 112]
    assert found.times_us.astype("datetime64[us]").astype("datetime64[D]").astype(str).tolist()[0] == "2026-01-12"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (rows("Date,Price,Prediction", "@,105,Up", "@,106,Down"), "'Up'"),
        *((rows(f"date,{name}", "@,105"), "would let a replay see the future") for name in ("Close", "y", "Actual")),
        (rows("date,y_true,other", "@,105,111"), "no column is named as a forecast"),
        (rows("date,price,market_cap,total_volume", "@,105,9000,70"), "no column is named as a forecast"),
        (rows("ds,yhat_lower,yhat_upper", "@,90,130"), "no column is named as a forecast"),
        (rows("date,close,predicted_return", "@,105,0.01"), "no column is named as a forecast of the price"),
        (rows("date,Actual,ARIMA,LSTM", "@,105,111,112"), r"ambiguous .* 3 \(ARIMA\), 4 \(LSTM\)"),
        (rows("date,Actual,Forecast", "@,105,", "@,106,"), "Forecast is blank"),
        (rows("date,price,type", "@,105,actual", "@,106,actual"), "marks no forecast"),
        ("date,model,forecast\n2026-01-12,a,111\n2026-01-12,b,112\n", "several forecasts for one time"),
        ("unique_id,ds,yhat\nBTC,2026-01-12,111\nETH,2026-01-12,3\n", "choose one with --symbol"),
    ],
)
def test_what_is_not_surely_a_forecast_is_refused_with_the_cause(text, words):
    with pytest.raises(InputError, match=words):
        forecasts(text)


def test_the_choices_for_the_prices_reach_the_forecasts_where_they_fit():
    several = "unique_id,ds,a,b\nBTC,2026-01-12,111,7\nETH,2026-01-12,3,7\n"
    assert forecasts(several, "a", symbol="BTC", time_column="open_time", price_column="b").prices.tolist() == [111]
    assert forecasts("time,value\n1768176000,111\n", time_unit="ms").times_us.tolist() == [1768176000 * 10**6]
    assert forecasts("time,value\n5,111\n", time_unit="s").times_us.tolist() == [5 * 10**6]


def test_a_live_quote_with_no_date_is_left_out_of_a_price_file():
    Path("prices.csv").write_text('date,close\n16:00,"1,121.07"\n2024/04/03,1120.07\n2024/04/02,1102.13\n')
    found = ota_json("inspect", "prices.csv")
    assert (found["ticks"], found["last_price"], found["skipped"]) == (2, 1120.07, {"a live quote with no date": 1})


def test_inspect_shows_both_kinds():
    Path("own.csv").write_text(FORECASTS["actual and predicted"])
    Path("paid.csv").write_text(LEDGERS["Coinbase"])
    found = ota_json("inspect", "--as", "predictions", "own.csv")
    assert (found["ticks"], found["first_price"], found["files"][0]["price_column"]) == (2, 111, "Predicted")
    found = ota_json("inspect", "--as", "deposits", "paid.csv")
    assert (found["total"], found["coin"], found["first_time"]) == (0.75, "BTC", "2026-01-15T06:00:00Z")
    write_config('position.side = "buy"; position.quantity = "balance"', "buy.toml")
    said = ota("inspect", "--as", "deposits", "paid.csv", "--config", "buy.toml").stdout
    assert "total      1000 USD" in said and "amount   Quantity Transacted; coin = Asset; rows = Deposit" in said
    assert "goes with --as deposits" in ota("inspect", "paid.csv", "--deposit-column", "5", status=2).stderr


@pytest.fixture
def ambiguous():
    Path("prices.csv").write_text(PRICES)
    Path("own.csv").write_text("date,a,b\n12/01/2026,111,112\n")
    Path("paid.csv").write_text("date,a,b\n12/01/2026,1,2\n")
    write_config(BALANCE + 'paper.deposits_file = "paid.csv"')


@pytest.mark.parametrize("command", [["replay"], ["compare", "--vary", "strategy.distrust=0.5"]])
def test_the_commands_take_the_columns_and_say_what_they_used(ambiguous, command):
    flags = "--predictions own.csv --prediction-column b --deposit-column b --date-order dmy"
    done = ota_json(*command, "prices.csv", *flags.split())
    of_forecasts, of_deposits = done["notes"]
    assert "forecast = b" in of_forecasts and "Deposits: 1 from paid.csv, 2 BTC in all" in of_deposits
    if command == ["replay"]:
        assert [(week["converted"], week["prediction"]) for week in done["horizons"]] == [(2, 112)]


def test_programs_choose_the_columns_and_are_told_what_was_used(ambiguous):
    choices = {"date_order": "dmy", "prediction_column": "b", "deposit_column": "a"}
    with pytest.warns(UserWarning) as said:
        result = backtest("prices.csv", "config.toml", predictions="own.csv", **choices)
        compare(
            {"A": "prices.csv"}, {"strategy.distrust": [0.5]}, "config.toml", predictions={"A": "own.csv"}, **choices
        )
    assert result.horizons["converted"].to_list() == [1]
    assert [sum(words in str(each.message) for each in said) for words in ("forecast = b", "amount = a")] == [2, 2]
    with pytest.raises(InputError, match="Choose one with prediction_column="):
        backtest("prices.csv", predictions="own.csv", date_order="dmy")


def test_a_daemon_is_told_which_keys_settle_its_file_and_what_was_used(ambiguous):
    with pytest.raises(InputError, match=r"the key is \[paper\] deposits_column"):
        PaperAccount(load_config())
    said = []
    with shown_by(said.append):
        account = PaperAccount(load_config(None, {"paper": {"deposits_column": "b", "deposits_date_order": "dmy"}}))
    assert account.holding(2 * 10**15) == 2 and "amount = b" in said[-1]
