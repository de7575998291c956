<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:places" exclude-result-prefixes="p">
  <xsl:template match="/">
    <xsl:call-template name="extent">
      <xsl:with-param name="rest" select="concat(normalize-space(//p:polygon), ' ')"/>
    </xsl:call-template>
  </xsl:template>
  <xsl:template name="extent">
    <xsl:param name="rest"/>
    <xsl:param name="low" select="90"/>
    <xsl:param name="high" select="-90"/>
    <xsl:variable name="lat" select="substring-before($rest, ',')"/>
    <xsl:choose>
      <xsl:when test="$rest">
        <xsl:call-template name="extent">
          <xsl:with-param name="rest" select="substring-after($rest, ' ')"/>
          <xsl:with-param name="low" select="$lat * ($lat &lt; $low) + $low * ($lat >= $low)"/>
          <xsl:with-param name="high">
            <xsl:choose>
              <xsl:when test="$lat > $high"><xsl:value-of select="$lat"/></xsl:when>
              <xsl:otherwise><xsl:value-of select="$high"/></xsl:otherwise>
            </xsl:choose>
          </xsl:with-param>
        </xsl:call-template>
      </xsl:when>
      <xsl:otherwise><range dimension="lat" low="{$low}" high="{$high}"/></xsl:otherwise>
    </xsl:choose>
  </xsl:template>
</xsl:stylesheet>
