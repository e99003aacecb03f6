"""Reading and writing rosters and detections in the formats that spreadsheets and databases export."""
