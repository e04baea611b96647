"""Reading a report as a browser would, without one."""

from html.parser import HTMLParser


class Page(HTMLParser):
    """`tables` holds each table as a list of rows by column title."""

    def __init__(self, text):
        super().__init__()
        self.elements, self.tables, self.listings, self.text = [], [], [], ""
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        if tag in ("td", "th", "code"):
            self.mark = len(self.text)
        elif tag == "table":
            self.rows = []
        elif tag == "tr":
            self.rows.append([])

    def handle_endtag(self, tag):
        if tag in ("td", "th"):
            self.rows[-1].append(self.text[self.mark :])
        elif tag == "code":
            self.listings.append(self.text[self.mark :])
        elif tag == "table":
            self.tables.append([dict(zip(self.rows[0], x, strict=True)) for x in self.rows[1:]])

    def handle_data(self, data):
        self.text += data

    def with_column(self, title):
        return [table for table in self.tables if table and title in table[0]]

    def captions(self):
        return [attrs["alt"] for tag, attrs in self.elements if tag == "img"]
