package trace

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A role is what a column means.
const (
	keyRole = iota
	sizeRole
	operationRole
	ttlRole
	keySizeRole
	repeatRole
	roles

	absent       = -1
	twitterWidth = 7
)

var (
	roleNames = [roles]string{"key", "value size", "operation", "TTL", "key size", "repeats"}
	roleFlags = [roles]string{"--key-column", "--size-column", "--op-column", "--ttl-column"}

	headings = [roles][]string{
		keyRole:       {"key", "keys", "cachekey", "anonymizedkey", "object", "objectid", "objid", "obj"},
		sizeRole:      {"size", "valuesize", "valsize", "objectsize", "objsize", "sizebytes", "bytes"},
		operationRole: {"operation", "op", "command", "cmd"},
		ttlRole:       {"ttl", "ttlseconds"},
		keySizeRole:   {"keysize"},
		repeatRole:    {"opcount"},
	}
	// vagueKeys name the key only if nothing else does.
	vagueKeys = []string{"id", "item", "itemid", "block", "lbn", "url"}

	// Twitter's rows are timestamp, key, key size, value size, client id, operation, TTL.
	twitterColumns = [roles]int{keyRole: 1, keySizeRole: 2, sizeRole: 3, operationRole: 5, ttlRole: 6, repeatRole: absent}
	noColumns      = [roles]int{absent, absent, absent, absent, absent, absent}
)

// otherUnit ends a heading such as "size (KB)" or "ttl_ms".
var otherUnit = regexp.MustCompile(`(?i)[ _(\[]([kmg]i?b|[kmg]bytes|bits|sectors|blocks|[mnuµ]s|millis(econds)?|min(ute)?s?|h(ours)?|d(ays)?)[)\]]?$`)

func isNumber(field []byte) bool {
	return len(field) > 0 && len(bytes.Trim(field, "0123456789.-")) == 0
}

// begin passes what is above the first row, and finds the columns.
func (t *tableReader) begin(o Options) (layout string, err error) {
	preamble := t.passPreamble(o)
	notes := skipped(preamble)
	if len(t.in.ahead) == 0 && t.header == nil {
		return "no rows" + notes, nil
	}
	t.column = noColumns
	switch {
	case o.Format == ARC || o.Format != Twitter && o.Format != Table && t.header == nil && !o.namesColumns() && t.looksLikeARC():
		t.isARC, t.width, t.column[keyRole], t.column[repeatRole] = true, 4, 0, 1
		return "ARC block ranges: a first block and a count" + notes, nil
	case t.header == nil && !o.namesColumns() && (t.width >= twitterWidth || o.Format == Twitter):
		t.width, t.column, t.guessed = twitterWidth, twitterColumns, o.Format != Twitter
		return "Twitter's columns" + notes, nil
	}
	if err := t.findColumns(o); err != nil {
		return "", err
	}
	return fmt.Sprintf("a table with %s: %s%s", separatorNames[t.separator], t.describeColumns(), notes), nil
}

// passPreamble consumes comments, titles and the header, which may be a comment.
func (t *tableReader) passPreamble(o Options) (preamble []line) {
	in := t.in
	for len(in.ahead) > 0 {
		l := in.ahead[0]
		marked := l.text[0] == '#'
		fields := splitFields(nil, bytes.TrimLeft(l.text, "# "), t.separator)
		// Between spaces, any sentence might pass for a header, so its length must be right.
		inWords := marked && (len(fields) == 1 || t.separator == ' ')
		if inWords {
			fields = bytes.Fields(bytes.TrimLeft(l.text, "# "))
		}
		filled := len(slices.DeleteFunc(slices.Clone(fields), func(f []byte) bool { return len(f) == 0 }))
		hasNumber, named := slices.ContainsFunc(fields, isNumber), namesKey(fields, o)
		switch {
		case !hasNumber && named && len(fields) >= t.width && (!inWords || len(fields) == t.width):
			t.header = fields
		case isComment(l.text):
		case t.header == nil && !hasNumber && filled < t.width && (len(fields) < t.width || filled == 1):
			preamble = append(preamble, l)
		case t.header == nil && !hasNumber && (len(in.ahead) == 1 && t.width >= twitterWidth || len(in.ahead) > 1 && t.hasNumber(in.ahead[1])):
			t.header = fields
		default:
			return preamble
		}
		if in.ahead = in.ahead[1:]; t.header != nil && !marked && !isComment(l.text) {
			break
		}
	}
	return preamble
}

func (t *tableReader) hasNumber(l line) bool {
	return slices.ContainsFunc(splitFields(nil, l.text, t.separator), isNumber)
}

func namesKey(fields [][]byte, o Options) bool {
	return slices.ContainsFunc(fields, func(field []byte) bool {
		name := normalise(field)
		return slices.Contains(headings[keyRole], name) || slices.Contains(vagueKeys, name) || name != "" && name == normalise([]byte(o.KeyColumn))
	})
}

// looksLikeARC insists on the third number being 0, since four numbers could be anything.
func (t *tableReader) looksLikeARC() bool {
	return t.separator == ' ' && !slices.ContainsFunc(t.in.ahead, func(l line) bool {
		f := bytes.Fields(l.text)
		return !isComment(l.text) && (len(f) != 4 || !isNumber(f[0]) || !isNumber(f[1]) || string(f[2]) != "0")
	})
}

func (t *tableReader) named(names ...string) (columns []int) {
	for i, heading := range t.header {
		if slices.Contains(names, normalise(heading)) {
			columns = append(columns, i)
		}
	}
	return columns
}

func (t *tableReader) findColumns(o Options) error {
	for len(t.header) > t.width && len(t.header[len(t.header)-1]) == 0 {
		t.header = t.header[:len(t.header)-1]
	}
	if t.header != nil {
		t.width = len(t.header)
	}
	likeTwitter := t.width == twitterWidth && !o.namesColumns()
	for role, given := range o.columns() {
		found := t.named(headings[role]...)
		if number, err := strconv.Atoi(given); err == nil && number >= 1 && number <= t.width {
			found = []int{number - 1}
		} else if given != "" {
			if found = t.named(normalise([]byte(given))); len(found) == 0 {
				return fmt.Errorf("%s %q: give a number from 1 to %d, or a name in the header %q", roleFlags[role], given, t.width, t.header)
			}
		} else if role == keyRole && len(found) == 0 {
			found = t.named(vagueKeys...)
		}
		if len(found) > 1 && roleFlags[role] != "" {
			return fmt.Errorf("the columns %q and %q could both be the %s: pick one by its number with %s", t.header[found[0]], t.header[found[1]], roleNames[role], roleFlags[role])
		}
		if len(found) > 0 {
			t.column[role] = found[0]
			likeTwitter = likeTwitter && found[0] == twitterColumns[role]
		}
	}
	// Names that are not known will do, as long as none contradicts the rows or the usual order.
	if likeTwitter && len(t.in.ahead) > 0 {
		fields := splitFields(nil, t.in.ahead[0].text, t.separator)
		if _, isOperation := findOperation(fields[max(0, len(fields)-2)]); isOperation {
			t.column = twitterColumns
		}
	}
	for role, unit := range map[int]string{sizeRole: "bytes", ttlRole: "seconds"} {
		if at := t.column[role]; at != absent && t.header != nil && otherUnit.Match(t.header[at]) {
			return fmt.Errorf("the column %q is not in %s: convert it, or leave it out", t.header[at], unit)
		}
	}
	switch {
	case t.column[keyRole] != absent:
		return nil
	case t.header != nil:
		return fmt.Errorf("the header %q names no key: give --key-column NAME, and if there are any, --size-column, --op-column and --ttl-column", t.header)
	}
	first := t.in.ahead[0]
	return fmt.Errorf("line %d: %.80q has %d fields between %s, and no header says which is the key: give --key-column NUMBER, "+
		"and if there are any, --size-column, --op-column and --ttl-column (--format keys is only for keys that hold %[4]s)",
		first.number, first.text, t.width, separatorNames[t.separator])
}

func (t *tableReader) describeColumns() string {
	var used, ignored []string
	for i := range t.width {
		name := fmt.Sprint("column ", i+1)
		if t.header != nil && len(t.header[i]) > 0 {
			name = strconv.Quote(string(t.header[i]))
		}
		if role := slices.Index(t.column[:], i); role != absent {
			used = append(used, roleNames[role]+" in "+name)
		} else {
			ignored = append(ignored, name)
		}
	}
	if len(ignored) == 0 {
		return strings.Join(used, ", ")
	}
	return strings.Join(used, ", ") + "; ignoring " + strings.Join(ignored, ", ")
}
