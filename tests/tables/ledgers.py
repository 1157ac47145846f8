"""Made-up files in the layouts of exchanges, wallets, pools and tax programs.

Each has two deposits of the coin that it is read for: 0.5 on 15 January 2026, and 0.25 on the 17th.
"""

LEDGERS = {
    "Kraken, with a deposit before it is booked and an instant purchase": """\
"txid","refid","time","type","subtype","aclass","asset","amount","fee","balance"
"","Q1","2026-01-15 05:40:00","deposit","","currency","XXBT",0.5000000000,0.0000000000,""
"L1","Q1","2026-01-15 06:00:00","deposit","","currency","XXBT",0.5000000000,0.0000000000,0.5000000000
"L2","T1","2026-01-16 06:00:00","spend","","currency","ZEUR",-800.0000,8.0000,100.0000
"L3","T1","2026-01-16 06:00:00","receive","","currency","XXBT",0.0100000000,0.0000000000,0.5100000000
"L4","S1","2026-01-16 07:00:00","staking","","currency","XBT.M",0.0000100000,0.0000000000,0.0000100000
"L5","S2","2026-01-16 08:00:00","transfer","spotfromfutures","currency","XXBT",0.1000000000,0.0000000000,0.6100000000
"L6","Q2","2026-01-17 06:00:00","deposit","","currency","XXBT",0.2501000000,0.0001000000,0.8600000000
"L7","A1","2026-01-18 06:00:00","withdrawal","","currency","XXBT",-0.3000000000,0.0002000000,0.5598000000
""",
    "Coinbase": """\

Transactions
User,A. User,0a1b
ID,Timestamp,Transaction Type,Asset,Quantity Transacted,Price Currency,Price at Transaction,Subtotal,\
Total (inclusive of fees and/or spread),Fees and/or Spread,Notes
a1,2026-01-17 06:00:00 UTC,Receive,BTC,0.25,USD,"$90,000.00","$22,500.00","$22,500.00",$0.00,Received 0.25 BTC
a2,2026-01-16 09:00:00 UTC,Advanced Trade Buy,BTC,0.01,USD,"$90,000.00",$900.00,$905.00,$5.00,Bought 0.01 BTC
a3,2026-01-16 08:00:00 UTC,Deposit,USD,1000,USD,$1.00,"$1,000.00","$1,000.00",$0.00,From a bank
a4,2026-01-16 07:00:00 UTC,Send,BTC,-0.1,USD,"$90,000.00","-$9,000.00","-$9,000.00",$0.00,Sent 0.1 BTC
a5,2026-01-15 06:00:00 UTC,Receive,BTC,0.5,USD,"$90,000.00","$45,000.00","$45,000.00",$0.00,Received 0.5 BTC
""",
    "Coinbase Exchange": """\
portfolio,type,time,amount,balance,amount/balance unit,transfer id,trade id,order id
default,deposit,2026-01-15T06:00:00.000Z,0.5,0.5,BTC,t1,,
default,match,2026-01-16T06:00:00.000Z,0.1,0.6,BTC,,7,o1
default,match,2026-01-16T06:00:00.000Z,-9000,100,USD,,7,o1
default,fee,2026-01-16T06:00:00.000Z,-0.001,0.599,BTC,,7,o1
default,deposit,2026-01-17T06:00:00.000Z,0.25,0.849,BTC,t2,,
""",
    "Binance's deposits": """\
Date(UTC),Coin,Network,Amount,TransactionFee,Address,TXID,SourceAddress,PaymentID,Status
2026-01-17 06:00:00,BTC,BSC,0.25,0,addr,aa,,,Completed
2026-01-16 07:00:00,WBTC,BTC,3,0,addr,dd,,,Completed
2026-01-16 06:00:00,BTC,BTC,0.7,0,addr,bb,,,Pending
2026-01-15 06:00:00,BTC,BTC,0.5,0,addr,cc,,,Completed
""",
    "Binance's statement": """\
User_ID,UTC_Time,Account,Operation,Coin,Change,Remark
153456789,2026-01-15 06:00:00,Spot,Deposit,BTC,0.50000000,
153456789,2026-01-16 06:00:00,Spot,Transaction Buy,BTC,0.10000000,
153456789,2026-01-16 06:00:00,Spot,Transaction Fee,BTC,-0.00010000,
153456789,2026-01-16 06:30:00,Spot,Transaction Revenue,BTC,0.02000000,
153456789,2026-01-16 07:00:00,Earn,Simple Earn Flexible Interest,BTC,1.2E-7,
153456789,2026-01-16 08:00:00,Funding,Transfer Between Main and Funding Wallet,BTC,0.20000000,
153456789,2026-01-17 06:00:00,Spot,Deposit,BTC,0.25000000,
""",
    "Binance.US": """\
User ID,Time,Category,Operation,Order ID,Transaction ID,Primary Asset,Realized Amount For Primary Asset,\
Realized Amount for Primary Asset in USD,Base Asset,Realized Amount For Base Asset,\
Fee Asset,Realized Amount For Fee Asset
7,2026-01-15 06:00:00,Deposit,Crypto Deposit,1,2,BTC,0.5,45000,,,,
7,2026-01-17 06:00:00,Deposit,Crypto Deposit,3,4,BTC,0.25,22500,,,,
""",
    "Bitstamp, with units in the cells": """\
Type,Datetime,Account,Amount,Value,Rate,Fee,Sub Type
Deposit,"Jan. 15, 2026, 06:00 AM",Main Account,0.50000000 BTC,,,,
Deposit,"Jan. 16, 2026, 05:00 AM",Main Account,900.00 EUR,,,,
Market,"Jan. 16, 2026, 06:00 AM",Main Account,0.01000000 BTC,800.00 EUR,80000.00 EUR,2.00 EUR,Buy
Withdrawal,"Jan. 16, 2026, 07:00 PM",Main Account,0.20000000 BTC,,,,
Deposit,"Jan. 17, 2026, 06:00 AM",Main Account,0.25000000 BTC,,,,
""",
    "Bitstamp": """\
ID,Account,Type,Subtype,Datetime,Amount,Amount currency,Value,Value currency,Rate,Rate currency,\
Fee,Fee currency,Order ID
301234567,Main Account,Deposit,,2026-01-15T06:00:00Z,0.5,BTC,,,,,,,
301234568,Main Account,Market,Buy,2026-01-16T06:00:00Z,0.1,BTC,8000,EUR,80000,EUR,20,EUR,1601234567890123
301234569,Main Account,Deposit,,2026-01-17T06:00:00Z,0.25,BTC,,,,,,,
""",
    "Gemini": """\
Date,Time (UTC),Type,Symbol,Specification,USD Amount USD,Fee (USD) USD,USD Balance USD,BTC Amount BTC,Fee (BTC) BTC,\
BTC Balance BTC,Order Date,Order Time,Withdrawal Destination
2026-01-15,06:00:00.000,Credit,BTC,Deposit (BTC),,,$0.00,0.5 BTC,,0.5 BTC,,,
2026-01-16,05:00:00.000,Credit,USD,Deposit (Wire),"$1,000.00",,"$1,000.00",,,0.5 BTC,,,
2026-01-16,06:00:00.000,Sell,BTCUSD,Limit,"$9,000.00",($9.00),"$9,991.00",(0.1 BTC),,0.4 BTC,2026-01-16,05:59:00.000,
2026-01-17,06:00:00.000,Credit,BTC,Deposit (BTC),,,"$9,991.00",0.25 BTC,,0.65 BTC,,,
,,,,,,,"$9,991.00",,,0.65 BTC,,,
""",
    "Bitfinex, with descriptions for types": """\
#,DESCRIPTION,CURRENCY,AMOUNT,BALANCE,DATE,WALLET
4,Deposit (BITCOIN) #12 on wallet exchange,BTC,0.25,0.8498,2026-01-17 06:00:00,exchange
3,Trading fees for 0.1 BTC (BTCUSD) @ 90000 on wallet exchange,BTC,-0.0002,0.5998,2026-01-16 06:00:00,exchange
2,Exchange 0.1 BTC for USD @ 90000 on wallet exchange,BTC,0.1,0.6,2026-01-16 06:00:00,exchange
1,Deposit (BITCOIN) #11 on wallet exchange,BTC,0.5,0.5,2026-01-15 06:00:00,exchange
""",
    "Crypto.com": """\
Timestamp (UTC),Transaction Description,Currency,Amount,To Currency,To Amount,Native Currency,Native Amount,\
Native Amount (in USD),Transaction Kind
2026-01-15 06:00:00,BTC Deposit,BTC,0.5,,,EUR,40000,45000,crypto_deposit
2026-01-16 06:00:00,Buy BTC,BTC,0.1,,,EUR,8000,9000,crypto_purchase
2026-01-16 07:00:00,EUR -> BTC,EUR,-800,BTC,0.01,EUR,800,900,viban_purchase
2026-01-17 06:00:00,BTC Deposit,BTC,0.25,,,EUR,20000,22500,crypto_deposit
""",
    "Bitcoin Core, in mBTC": """\
"Confirmed","Date","Type","Label","Address","Amount (mBTC)","ID"
"false","2026-01-18T06:00:00","Received with","","addr","100.00000","aa"
"true","2026-01-17T06:00:00","Mined","","addr","250.00000","bb"
"true","2026-01-16T07:00:00","Payment to yourself","","","-0.01000","ee"
"true","2026-01-16T06:00:00","Sent to","","addr","-20.00000","cc"
"true","2026-01-15T06:00:00","Received with","pool","addr","500.00000","dd"
""",
    "Electrum": """\
transaction_hash,label,confirmations,value,fiat_value,fee,fiat_fee,timestamp
aa,,410,0.5,45000.00,,,2026-01-15 06:00:00
bb,rent,300,-0.1,-9000.00,0.00001,0.90,2026-01-16 06:00:00
cc,,120,0.25,22500.00,,,2026-01-17 06:00:00
dd,,0,0.3,27000.00,,,
""",
    "Ledger Live, whose fee is the sender's": """\
Operation Date,Status,Currency Ticker,Operation Type,Operation Amount,Operation Fees,Operation Hash,Account Name,\
Account xpub,Countervalue Ticker,Countervalue at Operation Date,Countervalue at CSV Export
2026-01-15T06:00:00.000Z,Confirmed,BTC,IN,0.5,0.0001,aa,Bitcoin 1,xpub,EUR,40000,41000
2026-01-16T06:00:00.000Z,Confirmed,BTC,OUT,0.1,0.0001,bb,Bitcoin 1,xpub,EUR,8000,8200
2026-01-16T07:00:00.000Z,Confirmed,ETH,IN,2,0.001,cc,Ethereum 1,0x,EUR,6000,6100
2026-01-17T06:00:00.000Z,Confirmed,BTC,IN,0.25,0.0001,dd,Bitcoin 1,xpub,EUR,20000,20500
""",
    "Trezor Suite": """\
Timestamp;Date;Time;Type;Transaction ID;Fee;Fee unit;Address;Label;Amount;Amount unit;Fiat (EUR);Other
1768629600;17.1.2026;07:00:00 GMT+1;RECV;aa;;;addr;;0.25;BTC;20000;
1768543200;16.1.2026;07:00:00 GMT+1;SENT;bb;0.0001;BTC;addr;;0.1;BTC;8000;
1768456800;15.1.2026;07:00:00 GMT+1;RECV;cc;;;addr;;0.5;BTC;40000;
""",
    "Exodus": """\
DATE,TYPE,FROMPORTFOLIO,TOPORTFOLIO,OUTAMOUNT,OUTCURRENCY,FEEAMOUNT,FEECURRENCY,INAMOUNT,INCURRENCY,INTXID
Thu Jan 15 2026 07:00:00 GMT+0100 (Central European Standard Time),deposit,,exodus,,,,,0.5,BTC,aa
Fri Jan 16 2026 07:00:00 GMT+0100 (Central European Standard Time),exchange,exodus,exodus,-3,ETH,-0.001,ETH,0.1,BTC,bb
Sat Jan 17 2026 07:00:00 GMT+0100 (Central European Standard Time),deposit,,exodus,,,,,0.25,BTC,cc
""",
    "Koinly, with no types": """\
Date,Sent Amount,Sent Currency,Received Amount,Received Currency,Fee Amount,Fee Currency,Net Worth Amount,\
Net Worth Currency,Label,Description,TxHash
2026-01-15 06:00 UTC,,,0.5,BTC,,,45000,USD,mining,,aa
2026-01-16 06:00 UTC,9000,USD,0.1,BTC,10,USD,,,,,
2026-01-16 07:00 UTC,0.2,BTC,,,,,,,,,bb
2026-01-17 06:00 UTC,,,0.25,BTC,,,,,,,cc
""",
    "CoinTracking": """\
"Type","Buy","Cur.","Sell","Cur.","Fee","Cur.","Exchange","Group","Comment","Date"
"Deposit","0.50000000","BTC","","","","","Kraken","","","15.01.2026 06:00"
"Trade","0.10000000","BTC","8000.00000000","EUR","20.00000000","EUR","Kraken","","","16.01.2026 06:00"
"Withdrawal","","","0.20000000","BTC","","","Kraken","","","16.01.2026 07:00"
"Mining","0.25000000","BTC","","","","","Kraken","","","17.01.2026 06:00"
""",
    "NiceHash": """\
Date time,Local date time,Purpose,Amount (BTC),* Exchange rate,Amount (EUR)
2026-01-15 06:00:00 GMT,2026-01-15 07:00:00 GMT+01:00,Hashpower mining,0.51,80000,40800
2026-01-15 06:00:00 GMT,2026-01-15 07:00:00 GMT+01:00,Hashpower mining fee,-0.01,80000,-800
2026-01-16 06:00:00 GMT,2026-01-16 07:00:00 GMT+01:00,Withdrawal complete,-0.4,80000,-32000
2026-01-16 06:00:00 GMT,2026-01-16 07:00:00 GMT+01:00,Withdrawal fee,-0.0001,80000,-8
2026-01-17 06:00:00 GMT,2026-01-17 07:00:00 GMT+01:00,Hashpower mining fee,-0.005,80000,-400
2026-01-17 06:00:00 GMT,2026-01-17 07:00:00 GMT+01:00,Hashpower mining,0.255,80000,20400
,,Hashpower mining,0.765,,61200
,,Hashpower mining fee,-0.015,,-1200
∑,,,0.3499,,27992
""",
    "a pool's earnings, which are net already": """\
Time,Block,Share Log %,Share Count,Earnings (BTC),Pool Fees (BTC)
2026-01-17 06:00,00ab,0.0007%,1677840384,0.25,0.0025
2026-01-15 06:00,00cd,0.0008%,1671155712,0.5,0.005
""",
    "a pool's rewards in their parts": """\
date,hashrate,total_reward,mining_reward,referral_reward,shares
2026-01-15 06:00,110.5,0.5,0.49,0.01,881
2026-01-17 06:00,112.5,0.25,0.25,0,902
""",
    "a pool that lists earnings and payouts": """\
Time,Coin,Type,Amount,Status
2026-01-14 06:00,Bitcoin,Mining,0.5,Paid
2026-01-15 06:00,Bitcoin,Payout,0.5,Paid
2026-01-16 06:00,Bitcoin,Mining,0.25,Paid
2026-01-17 06:00,Bitcoin,Payout,0.25,Paid
2026-01-18 06:00,Bitcoin,Payout,0.1,Failed
""",
    "a pool that counts in satoshis": """\
{"payouts": [
 {"requested_at_ts": 1768456800, "status": "confirmed", "amount_sats": 50000000, "fee_sats": 0},
 {"requested_at_ts": 1768543200, "status": "failed", "amount_sats": 70000000, "fee_sats": 0},
 {"requested_at_ts": 1768629600, "status": "confirmed", "amount_sats": 25000000, "fee_sats": 0}]}
""",
    "a pool's revenue beside its worth": """\
Date (UTC),Hashrate (PH/s),Miner Revenue (BTC),Miner Revenue (USD),Cumulative Revenue (BTC),BTC Price
2026-01-15 06:00,1.5,0.5,45000,0.5,90000
2026-01-17 06:00,1.4,0.25,22500,0.75,90000
""",
    "a spreadsheet of one's own": """\
Datum;Vorgang;Währung;Betrag;Kurs
15.01.2026 06:00;Einzahlung;BTC;0,5;80.000,00
16.01.2026 06:00;Auszahlung;BTC;0,1;80.000,00
17.01.2026 06:00;Einzahlung;BTC;0,25;80.000,00
Summe;;;0,85;
""",
}
