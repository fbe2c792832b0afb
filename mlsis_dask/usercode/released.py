"""The digests of seven of our functions, which releases took from their compiled code.

They are in the fingerprints of stored models that use these functions. This table keeps them,
whatever becomes of the code. It never changes: on a later Python, the functions' labels serve.
"""

DIGESTS = {
    (3, 11): {
        "gamma": "d68923ab4fa6963aec66e42a826e699c8b96b34d170e62dbe165c7045bca5939",
        "gumbel": "a1b6f52273aa629e65ada5cf2a5be018cfe918685e5cacd2d4f79174d8e047ca",
        "lognormal": "999811334805ff8687e4c439f1b898096f6da0f4637a99bb973910dd759d54af",
        "normal": "eb5c080573f1bc9374ac760d348fb22927eb833bf37bb002742f5da098a99aa3",
        "uniform": "b1f3f8eefa25f0f29936472c42f68f2ade054c81f0413e307b131c2738606a79",
        "weibull": "f22d61830e8bf389f711a6071c4fd284f7a6c140e7ec075937b51f3dd4bab470",
        "_own_basis": "f83996e732559501230e0f75f92551c57c31a33fa5d85b361e7367907e286c27",
    },
    (3, 12): {
        "gamma": "0a6f5771acdf6ec573b9eb5f0b0b68e732587fbf0da96483015072308192a0e9",
        "gumbel": "18963eba31cb62276207e74aadf9bb81ecda0dc7634ad9e5838ec1d59808ad9c",
        "lognormal": "53732fad3c9007db8ced08b50ec90b4efc9165a86e7a3ecd048deeea4375ff91",
        "normal": "97feec81d4185c476bd32cf20633c6d21dcc3544da49f86eef25f181cc7a9124",
        "uniform": "769ccb47942631f468a22909e248a13845a64cf64b3e45532b79a913991e8a18",
        "weibull": "60185ffec699a0ee7d6ced9e1ea5e06a2b606312118d4f00f1041161af5b323b",
        "_own_basis": "855962767a3116cb6a74000fa0533a690ce0541c7f84baa65e9bcc2607169df1",
    },
    (3, 13): {
        "gamma": "222414bd4f0e7bfa4485bbdb56dbff09af7e81dbc9aea78ebb7387c7e7306896",
        "gumbel": "bacb6b6b6654d55e44eaf6ebe35936853f15fbdcdadced14ddba2bb7c06f9ce8",
        "lognormal": "8c0944f33038f4472c46916674fed72b384eb401b76068972aad495f85133cef",
        "normal": "f6ecdadae38971a8f3c659bd63bbf2236f53d1a78c6ae24ccf1c30a5bca389b6",
        "uniform": "2609ddc8865b7da8f282fc197562ff6cb1dac6dec7ee579536bd73c26ae962db",
        "weibull": "cb9b986bfef689afdc455320edd2276dfc1d102eaa25c6db6b7a9a80cd6250e6",
        "_own_basis": "672df137832643862a83dac7f77a7319e71dbd01b1cb9734fb1a2d008ec8dbaf",
    },
    (3, 14): {
        "gamma": "b576f9f21b71fe78d19de70b9665ebe3a36cdbdbfe0f15bc5ac0963fdd78dcee",
        "gumbel": "e3ce210f17f27de82fa19c574c31fcfc33266e475cc2f7d2b9f1c674118d135f",
        "lognormal": "e401768744ea51bb131f91e78ba2183fab9d2ad918a451afe85f6bb5c4a33d56",
        "normal": "212c682c84ab823c770de9ef80753b1e29b10c8d483d1b5bdcdad98cecea5b04",
        "uniform": "9290c69e82b2bf793a1480cc596686c9f3bd60507e4096f0206ea920b66b773e",
        "weibull": "cc27d27129d47ab8a28f9c33b73cca11d03cd862b150d3b79f349c55f2fc7402",
        "_own_basis": "ac23e7a5c596c192b97253cd4d0ba74404fc86aa82c1e78ec3b4985a68f8cd23",
    },
    (3, 15): {
        "gamma": "cf89981e5527d46d71c68f37817c9ef8604232b9a4f8ebcb055ab816ad4ac6d7",
        "gumbel": "763e2eb5ab85d3f6d66bea007d23d894d165ec5f546b2a5110e102f9eef23358",
        "lognormal": "0e07719f8bc2a563db1b1437dff9c1adbc492c9dcaa3246fb9c93f691be23bb4",
        "normal": "dd4952920f5e8aa072f750f9813f0778db904651d8b1902d1958ef0ba225748b",
        "uniform": "3ee10df4ff2aa3ba4026093725b3e7d4fb20f9c33a7aff1a63dd7a80f9c51239",
        "weibull": "9409ebc7393dfded6ee629f47ab6387373e25a5486421f4715a02b981e0ded50",
        "_own_basis": "9a1a4a2bf65266976e7ce0a71b2969a90754b9762cb8276670db1f65f5949ee3",
    },
}
"""By the version of Python, and then by name."""
