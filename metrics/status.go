package metrics

import (
	"embed"
	"net/http"
)

// The page holds no data. Its script reads /metrics and /readyz, by relative
// paths so that it works behind a proxy, and so can show nothing that they do not.
//
//go:embed status
var statusFiles embed.FS

const onlyFromHere = "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'"

func serveStatusPage(mux *http.ServeMux) {
	serve := func(w http.ResponseWriter, r *http.Request, name string) {
		w.Header().Set("Content-Security-Policy", onlyFromHere)
		w.Header().Set("Cache-Control", "no-cache")
		http.ServeFileFS(w, r, statusFiles, "status/"+name)
	}
	mux.HandleFunc("GET /{$}", func(w http.ResponseWriter, r *http.Request) { serve(w, r, "page.html") })
	mux.HandleFunc("GET /status/{file}", func(w http.ResponseWriter, r *http.Request) { serve(w, r, r.PathValue("file")) })
}
