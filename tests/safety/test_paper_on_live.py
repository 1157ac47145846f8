from tests.safety.desk import CONFIRMED, SINGLE, Desk


def test_a_paper_executor_cannot_settle_a_position_that_has_traded_live():
    """Under the access rules of version 0.1.0, one with another state folder cannot tell before it has connected."""
    with Desk("binance", CONFIRMED + SINGLE, side="buy", quantity=400, rules="released") as desk:
        agent, live = desk.start_both()
        desk.trade_a_part()
        assert live.stop() == 0
        desk.command("finish")
        rest = desk.heard.wait("orders", reason="finish")

        forgetful = desk.start("execute")
        elsewhere = desk.start("execute", "--config", desk.configure(CONFIRMED + SINGLE, "copy.toml", state="other"))
        assert forgetful.wait() == 2 and "Start the executor as before, with --live" in forgetful.log
        desk.said("The executor trades on paper, but this position has traded live")
        desk.said("its position has traded live, and this executor trades on paper", "alerts")
        assert elsewhere.stop() == 0
        assert rest["id"] not in [fill["order_id"] for fill in desk.heard.json("fills")]

        # A paper executor of version 0.1.0 knows no better, and reports a fill.
        pretend = {"status": "filled", "quantity": rest["quantity"], "price": rest["price"], "paper": True}
        desk.publish("fills", {"order_id": rest["id"]} | pretend)
        desk.said("a fill on paper cannot settle a position that has traded live")

        live.start()
        desk.check_closed("converted")
        assert agent.wait() == 0
