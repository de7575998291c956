<xsl:stylesheet version="1.0" xmlns:xsl="http://www.w3.org/1999/XSL/Transform"
    xmlns:p="urn:places" exclude-result-prefixes="p">
  <xsl:template match="/">
    <xsl:variable name="tiles">
      <xsl:call-template name="power"><xsl:with-param name="n" select="//p:tile/@z"/></xsl:call-template>
    </xsl:variable>
    <range dimension="lon" low="{//p:tile/@x div $tiles * 360 - 180}" high="{(//p:tile/@x + 1) div $tiles * 360 - 180}"/>
  </xsl:template>
  <xsl:template name="power">
    <xsl:param name="n"/>
    <xsl:choose>
      <xsl:when test="$n = 0">1</xsl:when>
      <xsl:otherwise>
        <xsl:variable name="half">
          <xsl:call-template name="power"><xsl:with-param name="n" select="$n - 1"/></xsl:call-template>
        </xsl:variable>
        <xsl:value-of select="2 * $half"/>
      </xsl:otherwise>
    </xsl:choose>
  </xsl:template>
</xsl:stylesheet>
