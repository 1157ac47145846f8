import time
from datetime import UTC, datetime

import backtrader
from rule import LOTS, Week, report, ticks

rows, fills = ticks(), []


class Rows(backtrader.feed.DataBase):
    def start(self):
        super().start()
        self.rows = iter(rows)

    def _load(self):
        if (row := next(self.rows, None)) is None:
            return False
        self.lines.datetime[0] = backtrader.date2num(datetime.fromtimestamp(row[0], UTC).replace(tzinfo=None))
        self.lines.open[0] = self.lines.high[0] = self.lines.low[0] = self.lines.close[0] = row[1]
        return True


class OneWay(backtrader.Strategy):
    week = None

    def next(self):
        at, price = len(self) - 1, self.data.close[0]
        if at == len(rows) - 1:
            return
        self.week = self.week or Week(rows[0][0], rows[at][0], price)
        if lots := self.week.lots_to_sell(price):
            self.sell(size=lots / LOTS)
        if rows[at + 1][0] >= self.week.end_s:  # it has no timer between bars, so the next bar's time stands in
            if self.week.left:
                self.sell(size=self.week.left / LOTS)
            self.week = None

    def notify_order(self, order):
        if order.status == order.Completed:
            fills.append((-order.executed.size, order.executed.price))


rows.append((int(time.time()), rows[-1][1]))  # an order fills only when another bar follows
cerebro = backtrader.Cerebro(stdstats=False)
cerebro.broker.set_coc(True)
cerebro.broker.setcash(1e9)
cerebro.adddata(Rows())
cerebro.addstrategy(OneWay)
report(cerebro.run, fills)
