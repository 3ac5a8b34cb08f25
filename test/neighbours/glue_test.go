package neighbours_test

import (
	"net/http"

	"github.com/gin-gonic/gin"
	"github.com/go-chi/chi/v5"
	"github.com/labstack/echo/v4"

	"github.com/stageline/stageline/lifecycle/httpline"
)

// This is the glue that the docs show.

func chiRouter() *chi.Mux {
	router := chi.NewRouter()
	router.Use(func(next http.Handler) http.Handler {
		return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			defer func() { httpline.SetRoute(r.Context(), chi.RouteContext(r.Context()).RoutePattern()) }()
			next.ServeHTTP(w, r)
		})
	})
	return router
}

func ginRouter() *gin.Engine {
	gin.SetMode(gin.ReleaseMode)
	router := gin.New()
	router.Use(func(c *gin.Context) { httpline.SetRoute(c.Request.Context(), c.FullPath()) })
	return router
}

func echoRouter() *echo.Echo {
	router := echo.New()
	router.Use(func(next echo.HandlerFunc) echo.HandlerFunc {
		return func(c echo.Context) error {
			httpline.SetRoute(c.Request().Context(), c.Path())
			return next(c)
		}
	})
	return router
}
