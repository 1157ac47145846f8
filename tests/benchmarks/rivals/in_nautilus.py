from decimal import Decimal

from nautilus_trader.backtest.engine import BacktestEngine, BacktestEngineConfig
from nautilus_trader.config import LoggingConfig, RiskEngineConfig
from nautilus_trader.model.currencies import BTC, USD
from nautilus_trader.model.data import QuoteTick
from nautilus_trader.model.enums import AccountType, OmsType, OrderSide
from nautilus_trader.model.identifiers import InstrumentId, Symbol
from nautilus_trader.model.instruments import CurrencyPair
from nautilus_trader.model.objects import Money, Price, Quantity
from nautilus_trader.trading.strategy import Strategy
from rule import LOTS, Week, report, ticks

NS, rows, fills = 10**9, ticks(), []
market = InstrumentId.from_str("BTC/USD.SIM")


class OneWay(Strategy):
    week = None

    def on_start(self):
        self.subscribe_quote_ticks(market)

    def on_quote_tick(self, tick):
        price = tick.bid_price.as_double()
        if self.week is None:
            self.week = Week(rows[0][0], tick.ts_event // NS, price)
            self.clock.set_time_alert_ns(str(self.week.end_s), self.week.end_s * NS - 1, self.on_deadline)
        self.sell(self.week.lots_to_sell(price))
        if tick.ts_event == rows[-1][0] * NS:
            self.on_deadline(None)

    def on_deadline(self, _):
        self.sell(self.week.left)
        self.week = None

    def sell(self, lots):
        if lots:
            self.submit_order(self.order_factory.market(market, OrderSide.SELL, Quantity(lots / LOTS, 8)))

    def on_order_filled(self, fill):
        fills.append((fill.last_qty.as_double(), fill.last_px.as_double()))


engine = BacktestEngine(
    BacktestEngineConfig(
        logging=LoggingConfig(bypass_logging=True), risk_engine=RiskEngineConfig(bypass=True), run_analysis=False
    )
)
engine.add_venue(market.venue, OmsType.NETTING, AccountType.CASH, [Money(1000, BTC), Money(0, USD)])
step, free = "0.00000001", {"maker_fee": Decimal(0), "taker_fee": Decimal(0), "ts_event": 0, "ts_init": 0}
engine.add_instrument(
    CurrencyPair(market, Symbol("BTC/USD"), BTC, USD, 8, 8, Price.from_str(step), Quantity.from_str(step), **free)
)
depth = Quantity(1000, 8)
engine.add_data([QuoteTick(market, Price(p, 8), Price(p, 8), depth, depth, t * NS, t * NS) for t, p in rows])
engine.add_strategy(OneWay())
report(engine.run, fills)
